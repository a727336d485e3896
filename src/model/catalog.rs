//! All the videos, by id and by the keys of their parts.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use super::{
    Fingerprint, Key, Map, Object, Part, Rendition, RenditionSpec, Set, Size, Video, VideoSpec,
    key_owners::{self, Claim, Owners},
    limits,
    retirement::{Retired, Retirement, Trails},
};

/// Keys are preloaded in groups of this size, which is small enough to stay in the CPU cache until
/// used.
const KEYS_PER_PRELOAD: usize = 256;

#[derive(Debug, Default)]
pub struct Catalog {
    videos: BTreeMap<Arc<str>, Video>,
    gop_count: usize,
    /// Keyed by each rendition's content fingerprint.
    renditions: Map<Fingerprint, (Arc<Rendition>, Claim)>,
    owners: Owners,
    trails: Trails,
}

/// What a put did.
#[derive(Debug)]
pub enum Change {
    Created,
    Unchanged,
    /// Caches must be told of the renditions that changed or went.
    Replaced(Retirement),
}

#[derive(Debug, thiserror::Error)]
#[error("the catalogue is full: its limit is {limit} {what}")]
pub struct CatalogFull {
    limit: usize,
    what: &'static str,
}

impl Catalog {
    pub fn video(&self, id: &str) -> Option<&Video> {
        self.videos.get(id)
    }

    /// The videos whose ids sort after `id`, in order. The empty id gives all.
    pub fn videos_after<'a>(&'a self, id: &str) -> impl Iterator<Item = &'a Video> + use<'a> {
        let range = (Bound::Excluded(id), Bound::Unbounded);
        self.videos.range::<str, _>(range).map(|(_, video)| video)
    }

    pub fn video_count(&self) -> usize {
        self.videos.len()
    }

    pub fn gop_count(&self) -> usize {
        self.gop_count
    }

    pub fn rendition(&self, content: Fingerprint) -> Option<&Arc<Rendition>> {
        Some(&self.renditions.get(&content)?.0)
    }

    pub fn resolve(&self, key: Key) -> Object {
        let fingerprint = key.fingerprint();
        match self.owners.part(fingerprint) {
            Some(part) => Object::Listed(part),
            None => Object::Unlisted(fingerprint, Arc::new(key)),
        }
    }

    /// Gives each unlisted object its place in the catalogue, if it has one. That is several times
    /// faster for many at once than one by one.
    pub fn resolve_all<'a>(&self, objects: impl Iterator<Item = &'a mut Object>) {
        let mut unlisted: Vec<_> = objects.filter(|object| !object.is_listed()).collect();
        for objects in unlisted.chunks_mut(KEYS_PER_PRELOAD) {
            if objects.len() > 1 {
                self.owners
                    .preload(objects.iter().map(|object| object.fingerprint()));
            }
            for object in objects {
                if let Some(part) = self.owners.part(object.fingerprint()) {
                    **object = Object::Listed(part);
                }
            }
        }
    }

    pub fn check_room_for(&self, video: &Video) -> Result<(), CatalogFull> {
        let old = self.video(&video.id);
        let full = |limit, what| Err(CatalogFull { limit, what });
        if old.is_none() && self.videos.len() >= limits::VIDEOS {
            return full(limits::VIDEOS, "videos");
        }
        let others = self.gop_count - old.map_or(0, Video::gop_count);
        if others + video.gop_count() > limits::CATALOG_GOPS {
            return full(limits::CATALOG_GOPS, "GOPs");
        }
        if !self.owners.has_room_for(&video.renditions) {
            return full(
                key_owners::MAX_BLOCKS,
                "renditions, and fewer if they are long",
            );
        }
        Ok(())
    }

    /// Whether the catalogue has this video with the same content and revenues.
    pub fn has(&self, video: &Video) -> bool {
        fn facts(video: &Video) -> impl Iterator<Item = (Fingerprint, Option<f64>)> {
            video
                .renditions
                .iter()
                .map(|r| (r.content, r.given_revenue()))
        }
        self.video(&video.id)
            .is_some_and(|old| facts(old).eq(facts(video)))
    }

    /// The video as a put would leave it: an unchanged rendition keeps its measured sizes.
    pub fn spec_after_put(&self, video: &Video) -> VideoSpec {
        video.to_spec_by(|given| RenditionSpec {
            revenue: given.given_revenue(),
            ..self.rendition(given.content).unwrap_or(given).to_spec()
        })
    }

    /// Corrects guesses with the sizes that were measured in another copy of a video.
    pub fn take_measured_sizes(&self, copy: &Video) {
        for given in &copy.renditions {
            let Some(known) = self.rendition(given.content) else {
                continue;
            };
            for part in given.parts() {
                if let Size::Measured(size) = given.size(part) {
                    known.correct_size(part, size);
                }
            }
        }
    }

    pub fn put(&mut self, mut video: Video) -> Result<Change, CatalogFull> {
        if self.has(&video) {
            return Ok(Change::Unchanged);
        }
        self.check_room_for(&video)?;
        for given in &mut video.renditions {
            if let Some(known) = self.rendition(given.content) {
                known.take_revenue_of(given);
                *given = Arc::clone(known);
            }
        }

        let old = self.videos.remove(&video.id);
        let mut retired = old
            .iter()
            .flat_map(|old| &old.renditions)
            .cloned()
            .collect::<Vec<_>>();
        retired.retain(|old| {
            video
                .renditions
                .iter()
                .all(|new| new.content != old.content)
        });
        retired.iter().for_each(|rendition| self.unlist(rendition));
        for rendition in &video.renditions {
            if self.rendition(rendition.content).is_none() {
                self.list(rendition);
            }
        }
        let change = old.map_or(Change::Created, |old| {
            // The sidecar gives an event no version until it has become a recording.
            let gets_first_version = old.live && !video.live && old.version.is_empty();
            let is_same_encoding = old.version == video.version || gets_first_version;
            Change::Replaced(self.retire(&old.id, retired, &video.renditions, is_same_encoding))
        });
        self.videos.insert(Arc::clone(&video.id), video);
        Ok(change)
    }

    pub fn remove(&mut self, id: &str) -> Option<Retirement> {
        let video = self.videos.remove(id)?;
        video.renditions.iter().for_each(|r| self.unlist(r));
        Some(self.retire(&video.id, video.renditions, &[], false))
    }

    /// `successors` are the video's renditions now. Unless they are of the same encoding, they keep
    /// none of its old objects in a cache.
    fn retire(
        &mut self,
        video: &Arc<str>,
        old: Vec<Arc<Rendition>>,
        successors: &[Arc<Rendition>],
        is_same_encoding: bool,
    ) -> Retirement {
        let owners = &self.owners;
        let retire = |old: Arc<Rendition>| {
            // A manifest for the same segments, such as HLS beside DASH, is no reason to keep bytes
            // that a new version has replaced.
            let is_replaced = |key| owners.listers(key).any(|it| it.rendition.video == *video);
            let is_outdated = |key, it: &Part| {
                it.rendition.video != *video && is_replaced(key) && it.rendition.is_twin_of(&old)
            };
            Retired::new(Arc::clone(&old), successors, is_same_encoding, |key| {
                owners.listers(key).filter(move |it| !is_outdated(key, it))
            })
        };
        let renditions: Vec<Retired> = old.into_iter().map(retire).collect();
        self.trails
            .extend(video, renditions.iter().flat_map(Retired::behind));
        let mut trail = if successors.is_empty() || !is_same_encoding {
            self.trails.take(video)
        } else {
            Vec::new()
        };
        trail.retain(|&key| owners.listers(key).all(|it| it.rendition.video == *video));
        Retirement { renditions, trail }
    }

    /// The objects of a video that no other lists. `changed` is an object whose bytes have changed.
    /// The other videos that list it are outdated too, so they keep nothing in the cache.
    pub fn own_objects(&self, video: &Video, changed: Option<Fingerprint>) -> Vec<Fingerprint> {
        let alike = changed.into_iter().flat_map(|key| self.owners.listers(key));
        let mut outdated: Set<Arc<str>> = alike.map(|it| Arc::clone(&it.rendition.video)).collect();
        outdated.insert(Arc::clone(&video.id));
        let keys = video
            .renditions
            .iter()
            .flat_map(|it| it.parts().map(|part| it.fingerprint(part)));
        let is_own = |&key: &Fingerprint| {
            !self.owners.is_shared(key)
                || self
                    .owners
                    .listers(key)
                    .all(|it| outdated.contains(&it.rendition.video))
        };
        keys.filter(is_own).collect()
    }

    /// Faster than one at a time.
    pub fn put_all(&mut self, videos: Vec<Video>) -> Result<(), CatalogFull> {
        self.owners
            .reserve(videos.iter().map(Video::gop_count).sum());
        videos
            .into_iter()
            .try_for_each(|video| self.put(video).map(drop))
    }

    fn list(&mut self, rendition: &Arc<Rendition>) {
        let claim = self.owners.add(rendition);
        self.renditions
            .insert(rendition.content, (Arc::clone(rendition), claim));
        self.gop_count += rendition.gops().len();
    }

    fn unlist(&mut self, rendition: &Rendition) {
        if let Some((listed, claim)) = self.renditions.remove(&rendition.content) {
            self.owners.remove(&listed, claim);
            self.gop_count -= listed.gops().len();
            listed.retire();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::fixtures::video_spec;

    fn put(catalog: &mut Catalog, spec: &VideoSpec) -> Change {
        catalog.put(Video::new(spec).unwrap()).unwrap()
    }

    fn owner(catalog: &Catalog, path: &str) -> Option<(String, u32)> {
        match catalog.resolve(Key::new(path)) {
            Object::Listed(part) => Some((part.rendition.video.to_string(), part.index)),
            Object::Unlisted(..) => None,
        }
    }

    #[test]
    fn same_video_again_keeps_its_corrected_sizes() {
        let (mut catalog, mut spec) = (Catalog::default(), video_spec("a", &[1]));
        spec.renditions[0].gops[0].size = Size::Estimated(5);
        put(&mut catalog, &spec);
        catalog.video("a").unwrap().renditions[0].correct_size(0, 7);

        spec.renditions[0].gops[0].size = Size::Estimated(6);
        assert!(matches!(put(&mut catalog, &spec), Change::Unchanged));
        assert_eq!(catalog.resolve(Key::new("/a/0")).expected_size(), Some(7));
    }

    #[test]
    fn new_revenue_retires_nothing() {
        let (mut catalog, mut spec) = (Catalog::default(), video_spec("a", &[1]));
        put(&mut catalog, &spec);
        let known = Arc::clone(&catalog.video("a").unwrap().renditions[0]);

        spec.renditions[0].revenue = Some(3.0);
        assert_eq!(catalog.spec_after_put(&Video::new(&spec).unwrap()), spec);
        assert_eq!(known.revenue(), 1.0);
        assert!(
            matches!(put(&mut catalog, &spec), Change::Replaced(it) if it.renditions.is_empty())
        );
        assert_eq!(known.revenue(), 3.0);
    }

    #[test]
    fn every_key_of_long_videos_is_found_alone_and_among_many() {
        let mut catalog = Catalog::default();
        for id in ["a", "b", "c"] {
            put(&mut catalog, &video_spec(id, &[1; 300]));
        }
        catalog.remove("a");
        put(&mut catalog, &video_spec("d", &[1; 129]));
        for (id, gops) in [("a", 0), ("b", 300), ("c", 300), ("d", 129)] {
            let paths = || (0..310).map(|gop| format!("/{id}/{gop}"));
            let mut objects: Vec<_> = paths()
                .map(|path| Object::unlisted(Key::new(path)))
                .collect();
            catalog.resolve_all(objects.iter_mut());
            for (gop, (path, object)) in (0..).zip(paths().zip(objects)) {
                assert_eq!(
                    owner(&catalog, &path),
                    (gop < gops).then(|| (id.into(), gop))
                );
                assert_eq!(
                    (object.is_listed(), object.key().path()),
                    (gop < gops, &*path)
                );
            }
        }
    }

    #[test]
    fn only_changed_renditions_are_retired() {
        let (mut catalog, mut spec) = (Catalog::default(), video_spec("a", &[1, 2]));
        let mut second = video_spec("b", &[3, 4]).renditions.remove(0);
        second.id = "second".into();
        spec.renditions.push(second);
        put(&mut catalog, &spec);

        spec.renditions[1].gops.pop();
        let Change::Replaced(retired) = put(&mut catalog, &spec) else {
            panic!("the video changed");
        };
        assert_eq!(
            retired
                .renditions
                .iter()
                .map(|r| &*r.rendition.id)
                .collect::<Vec<_>>(),
            ["second"]
        );
        assert_eq!(catalog.gop_count(), 3);
        assert_eq!(owner(&catalog, "/b/1"), None);

        spec.version = "re-encoded".into();
        assert!(
            matches!(put(&mut catalog, &spec), Change::Replaced(it) if it.renditions.len() == 2)
        );
    }

    #[test]
    fn master_playlist_takes_the_keys_of_its_media_playlist() {
        let (mut catalog, media) = (Catalog::default(), video_spec("media", &[1]));
        let mut master = VideoSpec {
            id: "master".into(),
            ..media.clone()
        };
        master.renditions[0].bandwidth_bps = 8;
        put(&mut catalog, &media);
        put(&mut catalog, &master);
        assert_eq!(owner(&catalog, "/media/0"), Some(("master".into(), 0)));
        catalog.remove("master");
        assert_eq!(owner(&catalog, "/media/0"), Some(("media".into(), 0)));
    }

    #[test]
    fn shared_key_passes_to_the_next_video_that_lists_it() {
        let mut catalog = Catalog::default();
        for id in ["a", "b", "c"] {
            let mut spec = video_spec(id, &[1, 1, 1]);
            spec.renditions[0].gops[1].key = Key::new("/advert");
            spec.renditions[0].gops[2].key = Key::new("/advert");
            put(&mut catalog, &spec);
        }
        assert_eq!(owner(&catalog, "/advert"), Some(("a".into(), 1)));
        catalog.remove("c");
        catalog.remove("a");
        assert_eq!(owner(&catalog, "/advert"), Some(("b".into(), 1)));
        catalog.remove("b");
        assert!(owner(&catalog, "/advert").is_none() && catalog.owners.is_empty());
    }
}
