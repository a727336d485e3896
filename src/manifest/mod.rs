//! From an HLS or DASH manifest to a video for the catalogue. All reading goes through a [`Source`].

mod dash;
mod hls;
mod site;
#[cfg(test)]
mod tests;
mod track;

use std::io::Read;

use anyhow::{Context, anyhow, bail, ensure};
pub use hls::rendition_id;
pub use site::Site;
use url::Url;

use self::track::Presentation;
use crate::{
    model::{ByteRange, Bytes, VideoSpec},
    text,
};

/// The largest manifest or index that is read.
const DOCUMENT_BYTES: Bytes = 32 << 20;

/// Where manifests and media are.
pub trait Source {
    /// Reads a file or a part of it. A part that runs past the end is cut short.
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document>;
    /// The size of each file, where it can be found.
    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>>;
}

pub struct Document {
    /// Where it was found, after any redirect. Its references are relative to this.
    pub url: Url,
    pub bytes: Vec<u8>,
}

impl Document {
    pub fn read(url: Url, reader: impl Read) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        reader.take(DOCUMENT_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as Bytes <= DOCUMENT_BYTES,
            "it is over {} MiB",
            DOCUMENT_BYTES >> 20
        );
        Ok(Self { url, bytes })
    }
}

pub struct Importer<'a> {
    pub source: &'a dyn Source,
    pub site: &'a Site,
    /// Sizes a rendition whose files and bandwidth are both unknown. Unset, it goes by the kind.
    pub default_rate_bps: Option<u64>,
}

impl Importer<'_> {
    /// Reads the manifest at `url`. Unless an `id` is given, the manifest's path names the video.
    pub fn import(&self, url: &Url, id: Option<&str>) -> anyhow::Result<VideoSpec> {
        let (found_at, text) = self.read_text(url)?;
        let presentation: Presentation = match text.trim_start() {
            "" => bail!("the file is empty"),
            start if start.starts_with("#EXTM3U") => hls::read(self, &found_at, &text)?,
            start if start.starts_with('<') => dash::read(self, &found_at, &text)?,
            _ => bail!("this is neither HLS, which begins with #EXTM3U, nor DASH, which is XML"),
        };
        let id = id.map_or_else(|| self.site.video_id(url), |id| Ok(id.into()))?;
        let video = presentation.into_video(id, self)?;
        video.check().context("the catalogue would refuse it")?;
        Ok(video)
    }

    fn read_text(&self, url: &Url) -> anyhow::Result<(Url, String)> {
        let Document { url, bytes } = self.source.read(url, None)?;
        let text = text::decode(&bytes)
            .map_err(|error| anyhow!("this is no manifest, or at line {}: {error}", error.line))?;
        Ok((url, text))
    }
}
