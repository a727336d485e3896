//! Describes a rendition's byte ranges as the aligned slices in which an edge caches files.
//!
//! Each slice becomes one GOP, which begins at the first keyframe in it. A slice with no keyframe is
//! a continuation, and its time is interpolated from its place in the file.

use std::time::Duration;

use anyhow::ensure;

use crate::model::{
    ByteRange, Bytes, GopSpec, InitSpec, Key, Map, RenditionSpec, Size, SliceSize, limits,
};

const SHORTEST_GOP: Duration = Duration::from_micros(1);

/// Whole files are left as they are. `file_size` is given if all ranges are of one file whose size
/// is known.
pub fn cut(
    rendition: &RenditionSpec,
    slice_size: SliceSize,
    file_size: Option<Bytes>,
) -> anyhow::Result<RenditionSpec> {
    let slicer = Slicer::new(rendition, slice_size, file_size);
    let mut timeline = Timeline::default();
    let mut new_numbers = Vec::with_capacity(rendition.gops.len());
    for gop in &rendition.gops {
        new_numbers.push(timeline.add(gop, &slicer)?);
    }

    let mut inits: Vec<InitSpec> = Vec::new();
    for init in &rendition.inits {
        let first_gop = new_numbers.get(init.first_gop as usize).copied();
        for (key, size) in slicer.objects(&init.key, init.size) {
            let slice = InitSpec {
                key,
                first_gop: first_gop.unwrap_or(0),
                size,
            };
            if inits.last() != Some(&slice) {
                ensure!(inits.len() < limits::GOPS_PER_VIDEO, too_many_slices());
                inits.push(slice);
            }
        }
    }
    Ok(RenditionSpec {
        gops: timeline.into_gops(),
        inits,
        id: rendition.id.clone(),
        depends_on: rendition.depends_on.clone(),
        ..*rendition
    })
}

fn too_many_slices() -> String {
    let limit = limits::GOPS_PER_VIDEO;
    format!("it has over {limit} slices; use a larger --slice-size")
}

struct Slicer<'a> {
    slice_size: SliceSize,
    file_size: Option<Bytes>,
    /// How far each file is known to reach.
    extents: Map<&'a str, Bytes>,
}

impl<'a> Slicer<'a> {
    fn new(rendition: &'a RenditionSpec, slice_size: SliceSize, file_size: Option<Bytes>) -> Self {
        let mut extents: Map<&str, Bytes> = Map::default();
        for key in rendition.keys() {
            let extent = extents.entry(key.path()).or_default();
            *extent = key.range.map_or(0, ByteRange::end).max(*extent);
        }
        Self {
            slice_size,
            file_size,
            extents,
        }
    }

    /// The objects that an edge stores in order to serve `key`.
    fn objects(&self, key: &Key, size: Size) -> impl Iterator<Item = (Key, Size)> {
        let whole = key.range.is_none().then(|| (key.clone(), size));
        let slices = (key.range.into_iter()).flat_map(|range| self.slice_size.covering(range));
        whole.into_iter().chain(slices.map(|slice| {
            let extent = self.file_size.unwrap_or(self.extents[key.path()]);
            let size = match extent.saturating_sub(slice.offset) {
                rest if rest >= slice.length => Size::Exact(slice.length),
                rest if self.file_size.is_some() => Size::Exact(rest),
                rest => Size::Estimated(rest),
            };
            (
                Key::new(key.path()).with_range(slice.offset, slice.length),
                size,
            )
        }))
    }
}

/// The new GOPs, each with the time at which it begins.
#[derive(Default)]
struct Timeline {
    gops: Vec<(Duration, GopSpec)>,
    end: Duration,
}

impl Timeline {
    /// Returns the number of the new GOP in which `gop` begins.
    fn add(&mut self, gop: &GopSpec, slicer: &Slicer<'_>) -> anyhow::Result<u32> {
        let (begins, mut number) = (self.end, self.gops.len());
        self.end += gop.duration;
        for (place, (key, size)) in slicer.objects(&gop.key, gop.size).enumerate() {
            if let Some((time, last)) = self.gops.last_mut()
                && key.range.is_some()
                && last.key == key
            {
                if last.is_continuation {
                    (*time, last.is_continuation) = (begins, false);
                }
                number -= 1;
                continue;
            }
            ensure!(self.gops.len() < limits::GOPS_PER_VIDEO, too_many_slices());
            let share_before = key.range.zip(gop.key.range).map_or(0.0, |(slice, range)| {
                slice.offset.saturating_sub(range.offset) as f64 / range.length as f64
            });
            let micros_before = gop.duration.as_micros() as f64 * share_before;
            let slice = GopSpec {
                key,
                duration: gop.duration,
                size,
                is_continuation: place > 0,
            };
            (self.gops).push((begins + Duration::from_micros(micros_before as u64), slice));
        }
        Ok(number as u32)
    }

    fn into_gops(mut self) -> Vec<GopSpec> {
        for (begins, gop) in self.gops.iter_mut().rev() {
            gop.duration = self.end.saturating_sub(*begins).max(SHORTEST_GOP);
            self.end = *begins;
        }
        self.gops.into_iter().map(|(_, gop)| gop).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Slices are 1,000 bytes, and each range plays for ten seconds.
    fn sliced(ranges: &[(&str, u64, u64)], file_size: Option<Bytes>) -> RenditionSpec {
        let key = |path: &str, offset, length| Key::new(path).with_range(offset, length);
        let gop = |&(path, offset, length): &(&str, u64, u64)| GopSpec {
            key: key(path, offset, length),
            duration: Duration::from_secs(10),
            size: Size::Exact(length),
            is_continuation: false,
        };
        let init = |first_gop: usize| InitSpec {
            key: key(ranges[first_gop].0, 0, 100),
            first_gop: first_gop as u32,
            size: Size::Exact(100),
        };
        let rendition = RenditionSpec {
            gops: ranges.iter().map(gop).collect(),
            inits: vec![init(0), init(ranges.len() - 1)],
            ..RenditionSpec::default()
        };
        cut(&rendition, SliceSize::new(1000).unwrap(), file_size).unwrap()
    }

    fn outline(rendition: &RenditionSpec) -> Vec<(u64, f64, bool)> {
        let describe = |gop: &GopSpec| {
            let (offset, _) = gop.key.range().unwrap();
            (offset, gop.duration.as_secs_f64(), gop.is_continuation)
        };
        rendition.gops.iter().map(describe).collect()
    }

    #[test]
    fn slice_begins_at_its_first_keyframe_or_continues_the_one_before() {
        let ranges = [
            ("a", 100, 400),
            ("a", 500, 2500),
            ("a", 3000, 1200),
            ("a", 4200, 100),
        ];
        let rendition = sliced(&ranges, Some(4350));
        let expected = [
            (0, 12.0, false),
            (1000, 4.0, true),
            (2000, 4.0, true),
            (3000, 10.0, false),
            (4000, 10.0, false),
        ];
        assert_eq!(outline(&rendition), expected);
        assert_eq!(rendition.gops[4].key, Key::new("a").with_range(4000, 1000));
        assert_eq!(rendition.gops[4].size, Size::Exact(350));
    }

    #[test]
    fn each_file_has_its_own_slices_and_an_end_that_is_estimated() {
        let rendition = sliced(&[("a", 100, 1000), ("b", 100, 50)], None);
        let sizes = Vec::from_iter(rendition.gops.iter().map(|gop| gop.size));
        assert_eq!(
            sizes,
            [
                Size::Exact(1000),
                Size::Estimated(100),
                Size::Estimated(150)
            ]
        );
        let inits = rendition
            .inits
            .iter()
            .map(|it| (it.key.path(), it.first_gop));
        assert_eq!(Vec::from_iter(inits), [("a", 0), ("b", 2)]);
    }
}
