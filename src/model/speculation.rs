//! Whether an edge prefetches on a guess.

/// Which guesses an edge takes at what a starting viewer is about to ask for.
///
/// They come as prefetch commands. The edge begins each at once, beside its other fetches, and
/// serves a viewer's request for the object from that same fetch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Speculation {
    /// None.
    #[default]
    Off,
    /// All that are likely to pay.
    On,
    /// The same, but for the next object that a viewer needs in each track. For an edge that holds
    /// up a viewer who asks for an object just after its prefetch has begun.
    ExceptNext,
}
