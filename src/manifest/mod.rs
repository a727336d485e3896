//! From an HLS or DASH manifest, or the index of an MP4 or WebM file, to a video for the catalogue.
//! All reading goes through a [`Source`].

mod dash;
pub mod file;
mod hls;
mod site;
mod slices;
mod source;
#[cfg(test)]
mod tests;
mod track;

use anyhow::{Context, bail};
pub use hls::rendition_id;
pub use site::Site;
pub use source::{Document, Importer, Source};
use url::Url;

use self::{
    file::{FileIndex, RangedFile},
    track::Presentation,
};
use crate::model::{SliceSize, VideoSpec};

/// A URL with one of these is not read as text first, since its file may be gigabytes long.
const FILE_EXTENSIONS: [&str; 7] = ["mp4", "m4v", "m4a", "mov", "webm", "weba", "mkv"];
const REFUSED: &str = "the catalogue would refuse it";

impl Importer<'_> {
    /// Reads the manifest or the media file at `url`, whichever it is.
    pub fn import_any(&self, url: &Url, id: Option<&str>) -> anyhow::Result<VideoSpec> {
        let (_, extension) = url.path().rsplit_once('.').unwrap_or_default();
        let has_file_name = FILE_EXTENSIONS.contains(&extension.to_ascii_lowercase().as_str());
        let is_file = || RangedFile::open(self.source, url).map(|file| file.container().is_some());
        if has_file_name && is_file()? {
            return self.import_file(url, id);
        }
        match self.import(url, id) {
            Err(_) if has_file_name || is_file().unwrap_or(false) => self.import_file(url, id),
            result => result,
        }
    }

    /// Reads the manifest at `url`. Unless an `id` is given, the manifest's path names the video.
    pub fn import(&self, url: &Url, id: Option<&str>) -> anyhow::Result<VideoSpec> {
        let (found_at, text) = self.read_text(url)?;
        let presentation: Presentation = match text.trim_start() {
            "" => bail!("the file is empty"),
            start if start.starts_with("#EXTM3U") => hls::read(self, &found_at, &text)?,
            start if start.starts_with('<') => dash::read(self, &found_at, &text)?,
            _ => bail!("this is neither HLS, which begins with #EXTM3U, nor DASH, which is XML"),
        };
        let mut video = presentation.into_video(self.id_of(url, id)?, self)?;
        video.check().context(REFUSED)?;
        if let Some(slice_size) = self.slice_size {
            for rendition in &mut video.renditions {
                *rendition = slices::cut(rendition, slice_size, None)?;
            }
            video.check().context(REFUSED)?;
        }
        Ok(video)
    }

    /// Reads the index of the MP4 or WebM file at `url`. The video's GOPs are the file's slices.
    pub fn import_file(&self, url: &Url, id: Option<&str>) -> anyhow::Result<VideoSpec> {
        let mut file = RangedFile::open(self.source, url)?;
        let by_keyframe = FileIndex::read(&mut file)?.to_rendition(&self.site.key_path(url)?)?;
        let slice_size = self.slice_size.unwrap_or(SliceSize::DEFAULT);
        let video = VideoSpec {
            id: self.id_of(url, id)?,
            renditions: vec![slices::cut(&by_keyframe, slice_size, Some(file.size()))?],
            ..VideoSpec::default()
        };
        video.check().context(REFUSED)?;
        Ok(video)
    }

    fn id_of(&self, url: &Url, given: Option<&str>) -> anyhow::Result<String> {
        given.map_or_else(|| self.site.video_id(url), |id| Ok(id.into()))
    }
}
