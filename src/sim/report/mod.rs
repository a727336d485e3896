//! What a replay's results mean to an operator.

mod answer;
mod charts;
mod gain;
mod outcome;
mod page;
mod plots;
mod sample;
#[cfg(test)]
mod tests;

pub use self::{
    answer::{Answer, PLAYERS},
    gain::Baseline,
    outcome::{Outcome, Portrait},
    page::Report,
    sample::Sample,
};
