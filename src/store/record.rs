//! The records, and how each is made and read.

use anyhow::ensure;
use prost::Message;

use super::{FORMAT_VERSION, checkpoint};
use crate::{
    engine::{CacheAccess, Overrides},
    model::{Video, VideoSpec, limits},
    wire::pb,
};

/// Records are read in this order, since later kinds refer to earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum Kind {
    Meta = 0,
    Video = 1,
    /// A cache's settings as they were last put.
    Cache = 2,
    /// A cache's settings as the config file last had them.
    Configured = 3,
    Checkpoint = 4,
}

#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(enumeration = "Kind", tag = "1")]
    pub kind: i32,
    #[prost(string, tag = "2")]
    pub name: String,
    /// Writing a record with no value deletes it.
    #[prost(bytes = "vec", optional, tag = "3")]
    pub value: Option<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Meta {
    /// Every format has this field under this number.
    #[prost(uint32, tag = "1")]
    pub format_version: u32,
    /// If true, nothing happened after the checkpoints were taken.
    #[prost(bool, tag = "2")]
    pub stopped_cleanly: bool,
    /// The highest epoch so far, so that a new one is higher whatever the clock says.
    #[prost(uint64, tag = "3")]
    pub last_epoch: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("it has format {0}, and this release reads up to {FORMAT_VERSION}; run a newer Cuepoint")]
pub struct NewerFormat(u32);

impl Record {
    fn new(kind: Kind, name: &str, value: &impl Message) -> Self {
        Self::with_bytes(kind, name, value.encode_to_vec())
    }

    pub fn with_bytes(kind: Kind, name: &str, bytes: Vec<u8>) -> Self {
        Self {
            value: Some(bytes),
            ..Self::deleted(kind, name)
        }
    }

    pub fn deleted(kind: Kind, name: &str) -> Self {
        Self {
            kind: kind.into(),
            name: name.into(),
            value: None,
        }
    }

    pub fn meta(stopped_cleanly: bool, last_epoch: u64) -> Self {
        let meta = Meta {
            format_version: FORMAT_VERSION,
            stopped_cleanly,
            last_epoch,
        };
        Self::new(Kind::Meta, "", &meta)
    }

    /// Videos and settings are stored as the API's messages, which never change their meaning.
    pub fn video(video: VideoSpec) -> Self {
        let video = pb::Video::from(video);
        Self::new(Kind::Video, &video.id, &video)
    }

    pub fn settings(kind: Kind, cache: &str, settings: &Overrides) -> Self {
        Self::new(kind, cache, &pb::CacheSettings::from(settings))
    }

    pub fn checkpoint(name: &str, cache: &mut impl CacheAccess) -> Self {
        Self::with_bytes(Kind::Checkpoint, name, checkpoint::encode(cache).1)
    }

    pub fn bytes(&self) -> &[u8] {
        self.value.as_deref().unwrap_or_default()
    }

    pub fn size(&self) -> usize {
        self.bytes().len()
    }

    pub fn to_meta(&self) -> anyhow::Result<Meta> {
        let meta = Meta::decode(self.bytes())?;
        ensure!(
            meta.format_version <= FORMAT_VERSION,
            NewerFormat(meta.format_version)
        );
        ensure!(meta.format_version > 0, "it has no format version");
        ensure!(
            meta.last_epoch <= limits::NUMBER,
            "its epoch is out of range"
        );
        Ok(meta)
    }

    pub fn to_video(&self) -> anyhow::Result<Video> {
        let video = Video::new(&VideoSpec::try_from(pb::Video::decode(self.bytes())?)?)?;
        ensure!(*video.id == *self.name, "it holds another video");
        Ok(video)
    }

    pub fn to_settings(&self) -> anyhow::Result<Overrides> {
        let overrides = Overrides::try_from(pb::CacheSettings::decode(self.bytes())?)?;
        overrides.resolve()?;
        Ok(overrides)
    }
}
