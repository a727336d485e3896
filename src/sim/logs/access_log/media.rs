//! What a file's extension says about it.

use crate::model::MediaKind;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileType {
    Segment,
    /// A segment or a whole title.
    Container,
    /// A script may serve segments, and so may a path with no extension.
    Unknown,
    NotMedia,
}

impl FileType {
    pub fn of(extension: &str) -> Self {
        if extension.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return Self::of(&extension.to_ascii_lowercase());
        }
        match extension {
            "ts" | "m2ts" | "m4s" | "m4f" | "mp4v" | "mp4a" | "cmfv" | "cmfa" | "cmft" | "dash"
            | "fmp4" | "aac" | "ac3" | "ec3" | "vtt" | "webvtt" => Self::Segment,
            "mp4" | "m4v" | "m4a" | "mov" | "webm" | "weba" | "mkv" | "mp3" | "ogg" | "ogv"
            | "opus" | "flac" => Self::Container,
            "m3u8" | "m3u" | "mpd" | "key" | "html" | "htm" | "css" | "js" | "mjs" | "map"
            | "json" | "xml" | "txt" | "ico" | "jpg" | "jpeg" | "png" | "gif" | "webp" | "avif"
            | "svg" | "woff" | "woff2" | "ttf" | "pdf" | "zip" | "gz" | "srt" => Self::NotMedia,
            _ => Self::Unknown,
        }
    }

    pub fn is_media(self) -> bool {
        matches!(self, Self::Segment | Self::Container)
    }
}

pub fn kind_of_extension(extension: &str) -> Option<MediaKind> {
    match &*extension.to_ascii_lowercase() {
        "aac" | "ac3" | "ec3" | "m4a" | "mp4a" | "cmfa" | "weba" | "mp3" | "opus" | "flac" => {
            Some(MediaKind::Audio)
        }
        "vtt" | "webvtt" | "cmft" => Some(MediaKind::Other),
        "m4v" | "mp4v" | "cmfv" => Some(MediaKind::Video),
        _ => None,
    }
}

/// Whether a media file's extension stands anywhere in the text.
pub fn names_media(text: &str) -> bool {
    let after_dots = text.split('.').skip(1);
    let mut extensions =
        after_dots.filter_map(|rest| rest.split(|c: char| !c.is_ascii_alphanumeric()).next());
    extensions.any(|extension| FileType::of(extension).is_media())
}
