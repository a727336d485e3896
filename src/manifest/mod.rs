//! From an HLS or DASH manifest to a video for the catalogue. All reading goes through a [`Source`].

mod dash;
mod hls;
mod site;
mod source;
#[cfg(test)]
mod tests;
mod track;

use anyhow::{Context, bail};
pub use hls::rendition_id;
pub use site::Site;
pub use source::{Document, Importer, Source};
use url::Url;

use self::track::Presentation;
use crate::model::VideoSpec;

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
}
