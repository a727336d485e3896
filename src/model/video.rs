//! A title and its renditions.

use std::sync::Arc;

use super::{
    Invalid, Map, MediaKind, Part, Rendition, RenditionSpec, Set, check_id, check_text, limits,
};

/// A video as a manifest or a caller describes it, not yet checked.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct VideoSpec {
    pub id: String,
    pub version: String,
    pub live: bool,
    pub renditions: Vec<RenditionSpec>,
}

impl VideoSpec {
    pub fn check(&self) -> Result<(), Invalid> {
        check_id("id", &self.id)?;
        check_text("version", &self.version, limits::ID_BYTES)?;
        let (count, limit) = (self.renditions.len(), limits::RENDITIONS_PER_VIDEO);
        if !(1..=limit).contains(&count) {
            let problem = format!("there must be 1 to {limit}, not {count}");
            return Err(Invalid::new("renditions", problem));
        }
        let gops: usize = self.renditions.iter().map(|spec| spec.gops.len()).sum();
        if gops > limits::GOPS_PER_VIDEO {
            let problem = format!("have {gops} GOPs; the limit is {}", limits::GOPS_PER_VIDEO);
            return Err(Invalid::new("renditions", problem));
        }
        (0..count).try_for_each(|index| {
            self.check_rendition(index)
                .map_err(|invalid| invalid.within(format!("renditions[{index}]")))
        })
    }

    fn check_rendition(&self, index: usize) -> Result<(), Invalid> {
        let spec = &self.renditions[index];
        spec.check(self.live)?;
        let is_earlier = |id: &str| self.renditions[..index].iter().any(|other| other.id == id);
        if is_earlier(&spec.id) {
            return Err(Invalid::new("id", format!("{:?} is used twice", spec.id)));
        }
        if let Some(base) = &spec.depends_on {
            check_id("depends_on", base)?;
            if !is_earlier(base) {
                let problem = format!("{base:?} is not an earlier rendition");
                return Err(Invalid::new("depends_on", problem));
            }
        }
        Ok(())
    }
}

/// A checked video. It has at least one rendition.
#[derive(Debug, Clone)]
pub struct Video {
    pub id: Arc<str>,
    pub version: Box<str>,
    pub live: bool,
    pub renditions: Vec<Arc<Rendition>>,
}

impl Video {
    pub fn new(spec: &VideoSpec) -> Result<Self, Invalid> {
        spec.check()?;
        let id: Arc<str> = spec.id.as_str().into();
        let build = |ordinal: usize| {
            let rendition = &spec.renditions[ordinal];
            Rendition::new(id.clone(), &spec.version, spec.live, rendition, ordinal)
        };
        let mut renditions: Vec<Rendition> = (0..spec.renditions.len()).map(build).collect();
        form_families(&mut renditions);
        Ok(Self {
            renditions: renditions.into_iter().map(Arc::new).collect(),
            id,
            version: spec.version.as_str().into(),
            live: spec.live,
        })
    }

    /// The empty id names the first rendition.
    pub fn rendition(&self, id: &str) -> Option<&Arc<Rendition>> {
        let mut renditions = self.renditions.iter();
        renditions.find(|rendition| id.is_empty() || *rendition.id == *id)
    }

    /// The GOPs and init objects of all its renditions, with no key twice.
    pub fn parts(&self) -> Vec<Part> {
        let mut seen = Set::default();
        let renditions = self.renditions.iter();
        renditions
            .flat_map(|rendition| rendition.parts().map(|part| Part::new(rendition, part)))
            .filter(|part| seen.insert(part.fingerprint()))
            .collect()
    }

    pub fn gop_count(&self) -> usize {
        self.renditions.iter().map(|r| r.gops().len()).sum()
    }

    pub fn to_spec(&self) -> VideoSpec {
        self.to_spec_by(|rendition| rendition.to_spec())
    }

    pub(super) fn to_spec_by(
        &self,
        describe: impl Fn(&Arc<Rendition>) -> RenditionSpec,
    ) -> VideoSpec {
        VideoSpec {
            id: self.id.to_string(),
            version: self.version.to_string(),
            live: self.live,
            renditions: self.renditions.iter().map(describe).collect(),
        }
    }
}

/// Slices of a file are cut by bytes and not by time, and a layer is not an alternative to its base.
fn form_families(renditions: &mut [Rendition]) {
    let mut families: Map<(MediaKind, u32), Vec<&mut Rendition>> = Map::default();
    for rendition in renditions {
        if !rendition.live && rendition.depends_on.is_none() && !rendition.is_sliced() {
            let cut = (rendition.kind, rendition.gop_count());
            families.entry(cut).or_default().push(rendition);
        }
    }
    for members in families.into_values().filter(|members| members.len() > 1) {
        let family = Some(members[0].content);
        for member in members {
            member.family = family;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::{InitSpec, Key, Size, fixtures::video_spec};

    fn init(first_gop: u32) -> InitSpec {
        InitSpec {
            key: Key::new(format!("/init{first_gop}")),
            first_gop,
            size: Size::Estimated(9),
        }
    }

    #[test]
    fn video_returns_the_description_it_was_built_from() {
        let mut spec = video_spec("a", &[10, 20, 30]);
        spec.renditions[0].start = Duration::from_secs(5);
        spec.renditions[0].inits = vec![init(0), init(2), init(2)];
        spec.renditions[0].gops[1].is_continuation = true;
        let video = Video::new(&spec).unwrap();
        assert_eq!(video.to_spec(), spec);

        let rendition = &video.renditions[0];
        assert_eq!(
            [0, 1, 2].map(|gop| rendition.inits_for(gop)),
            [3..4, 3..4, 4..6]
        );
        let at = |millis| rendition.gop_at(Duration::from_millis(millis));
        assert_eq!(
            [4999, 5000, 7999, 8000].map(at),
            [None, Some(0), Some(2), None]
        );
    }

    #[test]
    fn errors_name_the_field() {
        let field = |spoil: fn(&mut RenditionSpec)| {
            let mut spec = video_spec("a", &[10, 20]);
            spoil(&mut spec.renditions[0]);
            spec.check().unwrap_err().field.replace("renditions[0]", "")
        };
        assert_eq!(field(|r| r.gops.clear()), ".gops");
        assert_eq!(field(|r| r.id = "a\nb".into()), ".id");
        assert_eq!(field(|r| r.depends_on = Some("x".into())), ".depends_on");
        assert_eq!(field(|r| r.inits = vec![init(2)]), ".inits[0].first_gop");
        assert_eq!(field(|r| r.gops[1].key = Key::new("")), ".gops[1].key.path");
        assert_eq!(
            field(|r| r.gops[1].size = Size::Exact(0)),
            ".gops[1].size_bytes"
        );
        assert_eq!(
            field(|r| r.gops[0].duration = Duration::ZERO),
            ".gops[0].duration_s"
        );
    }

    #[test]
    fn only_a_guessed_size_is_corrected_and_only_once() {
        let mut spec = video_spec("a", &[10, 20]);
        spec.renditions[0].gops[1].size = Size::Estimated(20);
        let rendition = Video::new(&spec).unwrap().renditions.remove(0);
        assert!(!rendition.correct_size(0, 11));
        assert!(rendition.correct_size(1, 21));
        assert!(!rendition.correct_size(1, 22));
        assert_eq!(rendition.bytes(0..2), 31);
    }
}
