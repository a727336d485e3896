//! Prefetches what a starting viewer is about to ask for, so that the objects of a start come from
//! the origin side by side and not one after another.
//!
//! A guess is staged: it is held, but neither popularity nor the policy hears of it until a viewer
//! asks for it. None of this state is in a checkpoint, since a few starts restore it.

mod failures;
mod forecast;
mod habits;
mod payoff;
mod speculator;

pub use payoff::GuessKind;
pub use speculator::{GuessStats, Speculator};
