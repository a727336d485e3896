//! The catalogue and the viewers of `cuepoint demo`.

pub mod titles;
pub mod traffic;
