//! How one cache behaves: what the operator set, and what is in force.

mod list;

use std::{fmt::Debug, ops::RangeInclusive, time::Duration};

pub(crate) use list::with_cache_settings;

use crate::{
    model::{Bytes, Hours, Invalid, Link, Satisfaction, StartRules, Time, check_name, limits},
    policy::{Eviction, Planner, Policy, PolicySettings, Utility},
};

const INSTANT: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_mins(1);
const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);
const WEEK: Duration = Duration::from_hours(7 * 24);
const YEAR: Duration = Duration::from_hours(365 * 24 + 6);

/// Where a tuned split begins, and where an untuned one stays unless it is set.
pub const FIRST_L1_SHARE: f64 = 0.2;

macro_rules! declare_structs {
    (
        ranged { $($name:ident: $type:ty as $unit:ident => $field:ident, $default:expr, $range:expr;)* }
        other { $($other:ident: $other_type:ty as $other_unit:ident => $other_field:ident;)* }
    ) => {
        /// The settings that an operator gave. The rest take their defaults.
        #[derive(Debug, Clone, Default, PartialEq)]
        pub struct Overrides {
            $(pub $name: Option<$type>,)*
            $(pub $other: $other_type,)*
        }

        /// The settings in force.
        #[derive(Debug, Clone, PartialEq)]
        pub struct Settings {
            $(pub $name: $type,)*
            pub policy: Policy,
            /// See [`Self::tunes_split`].
            pub l1_share: Option<f64>,
            /// Where the operator has not set the link, it is only a first guess until fetches are timed.
            pub rules: StartRules,
            pub learns_rate: bool,
            pub learns_latency: bool,
            /// `None` means a share of the link: see [`Self::prefetch_budget_on`].
            pub prefetch_budget: Option<Bytes>,
            pub prefetch_hours: Option<Hours>,
            pub shadow: bool,
            /// `None` leaves it to the policy.
            pub segment_gops: Option<u32>,
            pub utility: Utility,
            pub origin_capacity: Option<u64>,
            pub group: Option<String>,
            /// The links into this cache: from which, and how fast.
            pub peers: Vec<(String, u64)>,
            pub fleet: Option<String>,
            pub bounds: Bounds,
        }

        impl Overrides {
            /// Fills in the defaults. An error names the field as the config file does.
            pub fn resolve(&self) -> Result<Settings, Invalid> {
                Ok(Settings {
                    rules: self.start_rules()?,
                    $($name: within(stringify!($name), self.$name.unwrap_or($default), $range)?,)*
                    policy: self.policy.unwrap_or_default(),
                    l1_share: if_set("l1_share", self.l1_share, 0.0..=1.0)?,
                    learns_rate: self.origin_rate.is_none(),
                    learns_latency: self.origin_latency.is_none(),
                    prefetch_budget: if_set("prefetch_budget", self.prefetch_budget, 0..=limits::CAPACITY_BYTES)?,
                    prefetch_hours: self.prefetch_hours,
                    shadow: self.shadow.unwrap_or_default(),
                    segment_gops: if_set("segment_gops", self.segment_gops, 1..=limits::GOPS_PER_VIDEO as u32)?,
                    utility: self.utility.unwrap_or_default(),
                    origin_capacity: if_set("origin_capacity", self.origin_capacity, 1..=limits::RATE_BPS)?,
                    group: self.group.clone(),
                    peers: self.checked_peers()?,
                    fleet: self.checked_fleet()?,
                    bounds: Bounds::default(),
                })
            }

            fn of_ranged(settings: &Settings) -> Self {
                Self {
                    $($name: Some(settings.$name),)*
                    ..Self::default()
                }
            }
        }
    };
}
with_cache_settings!(declare_structs);

/// The sizes of the engine's other tables. Only tests change them.
#[derive(Debug, Clone, PartialEq)]
pub struct Bounds {
    /// Past this many unacknowledged commands, nothing new is stored.
    pub backlog: usize,
    pub fills: usize,
    /// Few, so that prefetches neither crowd viewers off the link nor time out in a queue.
    pub prefetches: usize,
    pub viewers: usize,
    pub batch_ids: usize,
    pub commands_per_reply: usize,
    /// With a quarter of this, the estimated saving in waiting was up to four points off.
    pub baseline_objects: usize,
}

impl Default for Bounds {
    fn default() -> Self {
        Self {
            backlog: 100_000,
            fills: 100_000,
            prefetches: 4,
            viewers: 200_000,
            batch_ids: 1024,
            commands_per_reply: 1000,
            baseline_objects: 16_384,
        }
    }
}

impl Settings {
    /// A new, empty L1 for this policy.
    pub fn eviction(&self, now: Time) -> Box<dyn Eviction> {
        self.policy.eviction(&self.for_policy(), now)
    }

    pub fn for_policy(&self) -> PolicySettings {
        PolicySettings {
            capacity: self.capacity,
            prefix_gops: self.rules.prefix_gops,
            seek_weight: self.seek_weight,
            prefix_share: self.prefix_share,
            segment_gops: self.segment_gops,
            sample: self.eviction_sample as usize,
            utility: self.utility,
        }
    }

    pub fn planner(&self) -> Option<Planner> {
        self.policy.planner(&self.for_policy())
    }

    /// Unless set, it leaves three quarters of the link to viewers.
    pub fn prefetch_budget_on(&self, link: Link) -> Bytes {
        let link_bytes = link.rate_bps as f64 / 8.0 * self.replan_interval.as_secs_f64();
        self.prefetch_budget
            .unwrap_or(limits::CAPACITY_BYTES.min((link_bytes / 4.0) as Bytes))
    }

    /// Whether the cache finds the split between L1 and L2 from its own traffic. The other planners
    /// are published baselines, and keep the split that they are given.
    pub fn tunes_split(&self) -> bool {
        self.l1_share.is_none() && self.planner() == Some(Planner::Deca)
    }

    pub fn learns_from_fleet(&self) -> bool {
        self.fleet.is_some() && self.policy.learns_from_fleet()
    }
}

impl Overrides {
    fn start_rules(&self) -> Result<StartRules, Invalid> {
        macro_rules! setting {
            ($field:ident, $default:expr, $allowed:expr) => {
                within(
                    stringify!($field),
                    self.$field.unwrap_or($default),
                    $allowed,
                )?
            };
        }
        let paper = Satisfaction::PAPER;
        Ok(StartRules {
            prefix_gops: setting!(prefix_gops, 2, 1..=limits::PREFIX_GOPS),
            link: Link {
                rate_bps: setting!(origin_rate, 20_000_000, 1..=limits::RATE_BPS),
                latency: setting!(origin_latency, Duration::ZERO, Duration::ZERO..=HOUR),
            },
            max_shift: setting!(max_shift, Duration::from_mins(1), Duration::ZERO..=HOUR),
            satisfaction: Satisfaction {
                wait_score: setting!(wait_score, paper.wait_score, 0.001..=1000.0),
                wait_penalty: setting!(wait_penalty, paper.wait_penalty, 0.0..=1000.0),
                shift_score: setting!(shift_score, paper.shift_score, 0.0..=1000.0),
                shift_penalty: setting!(shift_penalty, paper.shift_penalty, 0.0..=1000.0),
            },
        })
    }

    fn checked_fleet(&self) -> Result<Option<String>, Invalid> {
        if let Some(fleet) = &self.fleet {
            check_name("fleet", fleet)?;
        }
        Ok(self.fleet.clone())
    }

    fn checked_peers(&self) -> Result<Vec<(String, u64)>, Invalid> {
        match &self.group {
            Some(group) => check_name("group", group)?,
            None if self.peers.is_empty() => {}
            None => return Err(Invalid::new("peers", "need a group")),
        }
        let (count, limit) = (self.peers.len(), limits::GROUP_CACHES);
        if count >= limit {
            return Err(Invalid::new(
                "peers",
                format!("has {count}, and a group at most {limit} caches"),
            ));
        }
        for (index, (cache, rate_bps)) in self.peers.iter().enumerate() {
            check_name("peers", cache)?;
            within("peers", *rate_bps, 1..=limits::RATE_BPS)?;
            if self.peers[..index].iter().any(|(other, _)| other == cache) {
                return Err(Invalid::new("peers", format!("has {cache:?} twice")));
            }
        }
        Ok(self.peers.clone())
    }
}

impl From<&Settings> for Overrides {
    fn from(settings: &Settings) -> Self {
        let StartRules {
            prefix_gops,
            link,
            max_shift,
            satisfaction,
        } = settings.rules;
        Self {
            policy: Some(settings.policy),
            l1_share: settings.l1_share,
            fleet: settings.fleet.clone(),
            origin_rate: (!settings.learns_rate).then_some(link.rate_bps),
            origin_latency: (!settings.learns_latency).then_some(link.latency),
            prefix_gops: Some(prefix_gops),
            max_shift: Some(max_shift),
            prefetch_budget: settings.prefetch_budget,
            prefetch_hours: settings.prefetch_hours,
            wait_score: Some(satisfaction.wait_score),
            wait_penalty: Some(satisfaction.wait_penalty),
            shift_score: Some(satisfaction.shift_score),
            shift_penalty: Some(satisfaction.shift_penalty),
            shadow: Some(settings.shadow),
            segment_gops: settings.segment_gops,
            utility: Some(settings.utility),
            origin_capacity: settings.origin_capacity,
            group: settings.group.clone(),
            peers: settings.peers.clone(),
            ..Self::of_ranged(settings)
        }
    }
}

fn if_set<T: PartialOrd + Debug>(
    field: &str,
    value: Option<T>,
    allowed: RangeInclusive<T>,
) -> Result<Option<T>, Invalid> {
    value.map(|value| within(field, value, allowed)).transpose()
}

fn within<T: PartialOrd + Debug>(
    field: &str,
    value: T,
    allowed: RangeInclusive<T>,
) -> Result<T, Invalid> {
    if allowed.contains(&value) {
        return Ok(value);
    }
    let (least, most) = allowed.into_inner();
    let problem = format!("must be from {least:?} to {most:?}, not {value:?}");
    Err(Invalid::new(field, problem))
}
