//! The tables that decisions are made from.
//!
//! A decision computes little and waits for memory a lot: a read that misses the processor's caches
//! costs as much as twenty that are under way together. So rows lie in arrays, and each table can
//! be *warmed* for a batch of keys, in tight loops whose reads do not wait for each other. Warming
//! changes nothing, and may be left out.

mod index;
mod linked_table;
mod queue;
mod table;

pub use index::Index;
pub use linked_table::LinkedTable;
pub use queue::Queue;
pub use table::{Keyed, PAGE_ROWS, Table};

/// A small number that a table gives a row, and reuses once the row is gone.
pub type Slot = u32;

/// Reads the values, only so that they are at hand when they are needed.
pub fn preload<T>(values: impl IntoIterator<Item = T>) {
    values
        .into_iter()
        .for_each(|value| _ = std::hint::black_box(value));
}

/// The entry of an array that is indexed by slot.
pub fn grown_to<T: Default + Clone>(array: &mut Vec<T>, slot: Slot) -> &mut T {
    if array.len() <= slot as usize {
        array.resize(slot as usize + 1, T::default());
    }
    &mut array[slot as usize]
}
