//! Whether Cuepoint is worth it, in an operator's words. The page and the terminal both show this.

use std::time::Duration;

use bytesize::ByteSize;

use super::gain::Gain;
use crate::{
    model::{Bytes, units::show_bytes},
    sim::replay::{Cost, PlainCaches, Traffic},
    text::show_span,
};

pub const PLAYERS: [&str; 2] = ["with unchanged players", "with the snapping script"];
/// A smaller change is shown as none.
const NOTICEABLE: f64 = 0.005;
/// A cache learns little from fewer starts, or from less than a day.
const ENOUGH_STARTS: u64 = 1000;
const ENOUGH_TIME: Duration = Duration::from_hours(24);

/// The best policy's gains. Each pair is in the order of [`PLAYERS`].
pub struct Answer {
    pub policy: &'static str,
    pub gains: [Gain; 2],
    pub traffic: [Traffic; 2],
    /// At each capacity that was tried, rising.
    pub by_capacity: Vec<[Gain; 2]>,
    pub plain: PlainCaches,
    pub span: Duration,
    /// The gains were measured on a sample of the videos.
    pub is_estimate: bool,
    /// The cache's table in a config file.
    pub config: String,
}

/// One way to measure the gain.
pub struct Measure {
    pub label: &'static str,
    pub plain: String,
    pub changes: [Change; 2],
}

pub struct Change {
    /// Such as "1.2 GB less (4%)".
    pub text: String,
    /// `None` if it is too small to notice.
    pub is_better: Option<bool>,
}

impl Answer {
    pub fn is_worth_it(&self) -> bool {
        self.gains.iter().any(Gain::is_worth_it)
    }

    pub fn headline(&self) -> String {
        match &self.gains {
            [unchanged, _] if unchanged.is_worth_it() => {
                format!("Worth trying: {}.", in_short(unchanged))
            }
            [_, snapping] if snapping.is_worth_it() => {
                format!(
                    "Worth trying only with the snapping script: {}.",
                    in_short(snapping)
                )
            }
            _ => "No gain: a plain cache of this size does as well on this traffic.".into(),
        }
    }

    pub fn basis(&self) -> String {
        let (policy, capacity) = (self.policy, show_bytes(self.gains[0].capacity));
        format!(
            "The {policy} policy against a plain cache of {capacity}, over {}.",
            show_span(self.span)
        )
    }

    /// What the reader should know before acting on the headline.
    pub fn remarks(&self) -> Vec<String> {
        let (mut remarks, own) = (Vec::new(), &self.gains[0]);
        if !self.is_worth_it() {
            let unavoidable = self.plain.cost(Bytes::MAX).origin_bytes;
            if unavoidable >= own.plain.origin_bytes * 0.98 {
                remarks.push("Nearly all that the plain cache fetches is asked for the first time, which no cache can avoid.".into());
            }
            if let Some([other, _]) = self.by_capacity.iter().find(|[gain, _]| gain.is_worth_it()) {
                remarks.push(format!(
                    "With {} there is a gain: {}.",
                    show_bytes(other.capacity),
                    in_short(other)
                ));
            }
        }
        if self.is_estimate {
            remarks.push("This is estimated from a sample of the videos. Give your cache's size with --capacity for exact figures.".into());
        }
        if self.plain.starts < ENOUGH_STARTS || self.span < ENOUGH_TIME {
            remarks.push("This is little traffic to judge by, since both caches begin empty. A week of logs says more.".into());
        }
        remarks
    }

    pub fn measures(&self) -> [Measure; 5] {
        let (plain, starts) = (self.gains[0].plain, self.plain.starts.max(1) as f64);
        let peak = |traffic: &Traffic| traffic.rate_bps(self.plain.requested.busiest_hour());
        let measure = |label, plain: f64, own: [f64; 2], show: fn(f64) -> String| Measure {
            label,
            plain: show(plain),
            changes: own.map(|own| Change::between(plain, own, show)),
        };
        let own = self.gains.each_ref().map(|gain| gain.own);
        [
            measure(
                "from the origin",
                plain.origin_bytes,
                own.map(|it| it.origin_bytes),
                show_volume,
            ),
            measure(
                "in the busiest hour",
                peak(&self.plain.fetched),
                self.traffic.each_ref().map(peak),
                show_bit_rate,
            ),
            measure(
                "wait for each start",
                plain.wait_s / starts,
                own.map(|it| it.wait_s / starts),
                show_wait,
            ),
            self.disk_to_match("a plain cache's disk, to fetch as little", |cost| {
                cost.origin_bytes
            }),
            self.disk_to_match("a plain cache's disk, to wait as little", |cost| {
                cost.wait_s
            }),
        ]
    }

    /// How much more disk a plain cache would need to bring one cost down as far.
    fn disk_to_match(&self, label: &'static str, cost: fn(Cost) -> f64) -> Measure {
        let change = |gain: &Gain| {
            let (text, is_better) = match self.plain.smallest(|plain| cost(plain) <= cost(gain.own))
            {
                _ if cost(gain.own) >= cost(gain.plain) * (1.0 - NOTICEABLE) => {
                    ("no more".into(), None)
                }
                None => ("no size is enough".into(), Some(true)),
                Some(size) => {
                    let (more, times) = (
                        size.saturating_sub(gain.capacity),
                        size as f64 / gain.capacity as f64,
                    );
                    (
                        format!("{} more ({times:.1}×)", show_bytes(more)),
                        Some(true),
                    )
                }
            };
            Change { text, is_better }
        };
        Measure {
            label,
            plain: show_bytes(self.gains[0].capacity),
            changes: self.gains.each_ref().map(change),
        }
    }
}

impl Change {
    pub fn between(plain: f64, own: f64, show: fn(f64) -> String) -> Self {
        let difference = (plain - own).abs();
        if difference <= plain * NOTICEABLE {
            return Self {
                text: "the same".into(),
                is_better: None,
            };
        }
        let direction = if own < plain { "less" } else { "more" };
        let share = if plain > 0.0 {
            format!(" ({:.0}%)", (difference * 100.0 / plain).max(1.0))
        } else {
            String::new()
        };
        Self {
            text: format!("{} {direction}{share}", show(difference)),
            is_better: Some(own < plain),
        }
    }
}

fn in_short(gain: &Gain) -> String {
    let part = |saved: f64, what: &str| match saved {
        _ if saved.abs() <= NOTICEABLE => format!("the same {what}"),
        _ => format!(
            "{:.0}% {} {what}",
            (saved.abs() * 100.0).max(1.0),
            if saved > 0.0 { "less" } else { "more" }
        ),
    };
    format!(
        "{} and {}",
        part(gain.wait_saved(), "waiting at starts"),
        part(gain.origin_saved(), "origin traffic")
    )
}

/// In the decimal units that traffic is billed in.
pub fn show_volume(bytes: f64) -> String {
    ByteSize(bytes as u64).display().si().to_string()
}

fn show_bit_rate(bps: f64) -> String {
    format!("{} Mbit/s", two_digits(bps / 1e6))
}

pub fn show_wait(seconds: f64) -> String {
    format!("{} s", two_digits(seconds))
}

/// With at least two digits that count, and at most three decimals.
pub fn two_digits(value: f64) -> String {
    let decimals = if value > 0.0 {
        (1.0 - value.log10().floor()).clamp(0.0, 3.0)
    } else {
        0.0
    };
    format!("{value:.*}", decimals as usize)
}
