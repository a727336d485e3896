//! The tables that decisions are made from.
//!
//! A decision spends most of its time waiting for main memory. One read that misses the CPU cache
//! takes as long as twenty such reads that are under way together. So rows are kept in arrays, and
//! each table can *preload* the rows for a batch of keys, in loops whose reads do not depend on each
//! other. Preloading changes nothing, and may be skipped.

mod index;
mod linked_table;
mod queue;
mod table;

pub use index::Index;
pub use linked_table::LinkedTable;
pub use queue::Queue;
pub use table::{Keyed, PAGE_ROWS, Paging, Table};

/// A small number that a table gives a row, and reuses once the row is gone.
pub type Slot = u32;

/// Reads the values only to bring them into the CPU cache.
pub fn preload<T>(values: impl IntoIterator<Item = T>) {
    for value in values {
        std::hint::black_box(value);
    }
}

/// The entry for a slot in an array, which is first grown if it is too short.
pub fn grown_to<T: Default + Clone>(array: &mut Vec<T>, slot: Slot) -> &mut T {
    if array.len() <= slot as usize {
        array.resize(slot as usize + 1, T::default());
    }
    &mut array[slot as usize]
}
