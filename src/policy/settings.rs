//! The settings of a cache that bear on its policy. Each policy copies out the ones that it uses.

use std::{fmt, str::FromStr};

use crate::model::Bytes;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PolicySettings {
    pub capacity: Bytes,
    pub prefix_gops: u32,
    pub seek_weight: f64,
    pub prefix_share: f64,
    pub segment_gops: Option<u32>,
    pub sample: usize,
    pub utility: Utility,
}

/// Table I of the paper.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Utility {
    Popularity,
    Revenue,
    #[default]
    RevenueDensity,
}

impl Utility {
    pub const ALL: [Self; 3] = [Self::Popularity, Self::Revenue, Self::RevenueDensity];

    pub fn name(self) -> &'static str {
        match self {
            Self::Popularity => "popularity",
            Self::Revenue => "revenue",
            Self::RevenueDensity => "revenue-density",
        }
    }

    /// What one stream adds to each of its layers, given the revenue and size of its top one.
    pub(super) fn of_stream(self, revenue: f64, size: Bytes) -> f64 {
        match self {
            Self::Popularity => 1.0,
            Self::Revenue => revenue,
            Self::RevenueDensity => revenue / size as f64,
        }
    }
}

impl FromStr for Utility {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        named("a utility", name, &Self::ALL, Self::name)
    }
}

impl fmt::Display for Utility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Finds a choice by its name. The error lists all the names.
pub fn named<T: Copy>(
    kind: &str,
    name: &str,
    all: &[T],
    name_of: fn(T) -> &'static str,
) -> Result<T, String> {
    let found = all.iter().copied().find(|&one| name_of(one) == name.trim());
    found.ok_or_else(|| {
        let known: Vec<_> = all.iter().copied().map(name_of).collect();
        format!("{name:?} is not {kind}; there are: {}", known.join(", "))
    })
}
