//! How a title is cut into segments after its prefix.

use std::{ops::Range, time::Duration};

use crate::model::Rendition;

#[derive(Debug, Clone, Copy)]
pub enum Segmentation {
    /// The first GOP is a segment, and each later one lasts as long as all before it.
    Pyramid,
    Fixed(u32),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Segment {
    /// From 1. In a pyramid, those within the prefix count too.
    pub number: u32,
    pub gops: Range<u32>,
}

impl Segmentation {
    /// The segment that has `gop`, which lies beyond the prefix.
    pub fn around(self, rendition: &Rendition, prefix: u32, gop: u32) -> Segment {
        match self {
            Self::Fixed(length) => {
                let before = (gop - prefix) / length;
                Segment {
                    number: before + 1,
                    gops: rendition.window(prefix + before * length, length),
                }
            }
            Self::Pyramid => {
                let (origin, block) = (
                    rendition.micros_at(0),
                    rendition.micros_at(1) - rendition.micros_at(0),
                );
                let doublings = ((rendition.micros_at(gop) - origin) / block).max(1).ilog2();
                let first_gop_from = |doublings: u32| {
                    let just_before = Duration::from_micros(origin + (block << doublings) - 1);
                    rendition
                        .gop_at(just_before)
                        .map_or(rendition.gop_count(), |gop| gop + 1)
                };
                Segment {
                    number: doublings + 1,
                    gops: first_gop_from(doublings).max(prefix)..first_gop_from(doublings + 1),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::fixtures::rendition;

    #[test]
    fn segments_double_or_keep_their_length_after_the_prefix() {
        let video = rendition("a", &[1; 20]);
        let around = |segmentation: Segmentation| {
            [3, 4, 8, 19]
                .map(|gop| segmentation.around(&video, 3, gop))
                .map(|segment| (segment.number, segment.gops))
        };
        assert_eq!(
            around(Segmentation::Pyramid),
            [(2, 3..4), (3, 4..8), (4, 8..16), (5, 16..20)]
        );
        assert_eq!(
            around(Segmentation::Fixed(5)),
            [(1, 3..8), (1, 3..8), (2, 8..13), (4, 18..20)]
        );
    }
}
