//! All the videos, by id and by the keys of their parts.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use slab::Slab;

use super::{Fingerprint, Key, Map, Object, Part, Rendition, Video, limits};
use crate::collections::{Index, warm};

#[derive(Debug, Default)]
pub struct Catalog {
    videos: BTreeMap<Arc<str>, Video>,
    gop_count: usize,
    renditions: Slab<Arc<Rendition>>,
    slots_by_content: Map<Fingerprint, u32>,
    /// For each key, the part that its requests count for.
    owners: Index<Place, 1024>,
    /// For a key that several renditions list, such as an advert's, the next owners in line.
    heirs: Map<Fingerprint, Vec<Place>>,
}

#[derive(Debug, Clone, Copy)]
struct Place {
    slot: u32,
    part: u32,
}

/// As many keys as stay at hand between being warmed and being used.
const KEYS_WARMED: usize = 256;

impl Place {
    fn key(self, renditions: &Slab<Arc<Rendition>>) -> u64 {
        renditions[self.slot as usize].fingerprint(self.part).0
    }
}

/// What a put did.
#[derive(Debug)]
pub enum Change {
    Created,
    Unchanged,
    /// Caches must be told of the renditions that changed or went.
    Replaced {
        retired: Vec<Arc<Rendition>>,
    },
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
        Some(&self.renditions[*self.slots_by_content.get(&content)? as usize])
    }

    pub fn resolve(&self, key: Key) -> Object {
        let fingerprint = key.fingerprint();
        match self.part(fingerprint) {
            Some(part) => Object::Listed(part),
            None => Object::Unlisted(fingerprint, Arc::new(key)),
        }
    }

    /// Gives each unlisted object its place in the catalogue, if it has one. That is several times
    /// faster for many at once than one by one.
    pub fn resolve_all<'a>(&self, objects: impl Iterator<Item = &'a mut Object>) {
        let mut unlisted: Vec<_> = objects.filter(|object| !object.is_listed()).collect();
        for objects in unlisted.chunks_mut(KEYS_WARMED) {
            if objects.len() > 1 {
                self.warm(objects.iter().map(|object| object.fingerprint().0));
            }
            for object in objects {
                if let Some(part) = self.part(object.fingerprint()) {
                    **object = Object::Listed(part);
                }
            }
        }
    }

    fn warm(&self, keys: impl ExactSizeIterator<Item = u64>) {
        let places = self.owners.warm(keys);
        let parts = || {
            places
                .iter()
                .map(|place| (&self.renditions[place.slot as usize], place.part))
        };
        warm(parts().map(|(rendition, _)| (Arc::strong_count(rendition), rendition.track)));
        warm(
            parts().map(|(rendition, part)| {
                (rendition.fingerprint(part), rendition.micros_at(part + 1))
            }),
        );
    }

    fn part(&self, key: Fingerprint) -> Option<Part> {
        let Place { slot, part } = self.owner(key)?;
        Some(Part::new(&self.renditions[slot as usize], part))
    }

    fn owner(&self, key: Fingerprint) -> Option<Place> {
        self.owners.get(key.0, |place| place.key(&self.renditions))
    }

    fn set_owner(&mut self, key: Fingerprint, owner: Option<Place>) {
        let key_at = |place: Place| place.key(&self.renditions);
        self.owners.remove(key.0, |place| key_at(place) == key.0);
        if let Some(place) = owner {
            self.owners.insert(key.0, place, key_at);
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
        Ok(())
    }

    /// Whether the catalogue has this video with the same content.
    pub fn has(&self, video: &Video) -> bool {
        fn contents(video: &Video) -> impl Iterator<Item = Fingerprint> {
            video.renditions.iter().map(|rendition| rendition.content)
        }
        self.video(&video.id)
            .is_some_and(|old| contents(old).eq(contents(video)))
    }

    /// Swaps in the catalogue's copy of each unchanged rendition, which has the measured sizes.
    pub fn with_known_renditions(&self, mut video: Video) -> Video {
        for rendition in &mut video.renditions {
            if let Some(known) = self.rendition(rendition.content) {
                *rendition = Arc::clone(known);
            }
        }
        video
    }

    pub fn put(&mut self, video: Video) -> Result<Change, CatalogFull> {
        if self.has(&video) {
            return Ok(Change::Unchanged);
        }
        self.check_room_for(&video)?;
        let video = self.with_known_renditions(video);

        let old = self.videos.remove(&video.id);
        let change = old.map_or(Change::Created, |old| {
            let mut retired = old.renditions;
            retired.retain(|old| {
                video
                    .renditions
                    .iter()
                    .all(|new| new.content != old.content)
            });
            retired.iter().for_each(|rendition| self.unlist(rendition));
            Change::Replaced { retired }
        });
        for rendition in &video.renditions {
            if self.rendition(rendition.content).is_none() {
                self.list(rendition);
            }
        }
        self.videos.insert(Arc::clone(&video.id), video);
        Ok(change)
    }

    pub fn remove(&mut self, id: &str) -> Option<Video> {
        let video = self.videos.remove(id)?;
        video.renditions.iter().for_each(|r| self.unlist(r));
        Some(video)
    }

    fn list(&mut self, rendition: &Arc<Rendition>) {
        let slot = self.renditions.insert(Arc::clone(rendition)) as u32;
        self.slots_by_content.insert(rendition.content, slot);
        self.gop_count += rendition.gops().len();
        self.owners
            .warm(rendition.parts().map(|part| rendition.fingerprint(part).0));
        for part in rendition.parts() {
            let (fingerprint, place) = (rendition.fingerprint(part), Place { slot, part });
            let Some(owner) = self.owner(fingerprint) else {
                self.owners
                    .insert(fingerprint.0, place, |place| place.key(&self.renditions));
                continue;
            };
            if owner.slot == slot {
                continue;
            }
            // A master playlist declares bit rates, and knows more than its media playlist alone.
            let takes_over = rendition.bandwidth_bps > 0
                && self.renditions[owner.slot as usize].bandwidth_bps == 0;
            let (owner, heir) = if takes_over {
                (place, owner)
            } else {
                (owner, place)
            };
            self.set_owner(fingerprint, Some(owner));
            let heirs = self.heirs.entry(fingerprint).or_default();
            if heirs.last().is_none_or(|last| last.slot != heir.slot) {
                heirs.push(heir);
            }
        }
    }

    fn unlist(&mut self, rendition: &Rendition) {
        let Some(slot) = self.slots_by_content.remove(&rendition.content) else {
            return;
        };
        for fingerprint in rendition.parts().map(|part| rendition.fingerprint(part)) {
            let mut heirs = self.heirs.remove(&fingerprint).unwrap_or_default();
            heirs.retain(|heir| heir.slot != slot);
            if self
                .owner(fingerprint)
                .is_some_and(|owner| owner.slot == slot)
            {
                self.set_owner(fingerprint, heirs.pop());
            }
            if !heirs.is_empty() {
                self.heirs.insert(fingerprint, heirs);
            }
        }
        self.renditions.remove(slot as usize).retire();
        self.gop_count -= rendition.gops().len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Size, VideoSpec, fixtures::video_spec};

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
    fn only_changed_renditions_are_retired() {
        let (mut catalog, mut spec) = (Catalog::default(), video_spec("a", &[1, 2]));
        let mut second = video_spec("b", &[3, 4]).renditions.remove(0);
        second.id = "second".into();
        spec.renditions.push(second);
        put(&mut catalog, &spec);

        spec.renditions[1].gops.pop();
        let Change::Replaced { retired } = put(&mut catalog, &spec) else {
            panic!("the video changed");
        };
        assert_eq!(
            retired.iter().map(|r| &*r.id).collect::<Vec<_>>(),
            ["second"]
        );
        assert_eq!(catalog.gop_count(), 3);
        assert_eq!(owner(&catalog, "/b/1"), None);

        spec.version = "re-encoded".into();
        assert!(
            matches!(put(&mut catalog, &spec), Change::Replaced { retired } if retired.len() == 2)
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
        assert!(owner(&catalog, "/advert").is_none() && catalog.heirs.is_empty());
    }
}
