//! Notices when the lines of a file gain or lose a column. The old columns may then still seem to
//! fit, and be the wrong ones.

use super::{cells::Cells, envelope};
use crate::sim::logs::access_log::media::names_media;

/// Fewer lines than this with another width are not a new format.
const LEAST_RUN: usize = 20;

/// The number of cells that requests for media have had so far.
#[derive(Default)]
pub struct Width(Option<usize>);

impl Width {
    /// Where the lines change from the old width to one that they keep to the end.
    pub fn find_change(&mut self, lines: &[&str]) -> Option<usize> {
        let mut widths = (0..lines.len()).filter_map(|at| Some((at, width_of(lines[at])?)));
        let old = *self.0.get_or_insert(widths.clone().next()?.1);
        let (_, new) = widths.clone().next_back().filter(|&(_, it)| it != old)?;
        let (change, first) = widths.find(|&(_, it)| it != old)?;
        let run = widths.try_fold(1, |run, (_, it)| (it == new).then_some(run + 1))?;
        (first == new && run >= LEAST_RUN).then(|| {
            self.0 = Some(new);
            change
        })
    }
}

fn width_of(line: &str) -> Option<usize> {
    let line = envelope::strip_prefixes(names_media(line).then_some(line)?);
    let separator = if line.contains('\t') { b'\t' } else { b' ' };
    Some(Cells::split(line.trim_end(), separator)?.columns().len())
}
