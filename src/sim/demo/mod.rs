//! The catalogue and the viewers of `cuepoint demo`.

pub mod edge;
pub mod titles;
