//! How one cache behaves: what the operator set, and what is in force.

use std::{fmt::Debug, ops::RangeInclusive, time::Duration};

use crate::{
    model::{Bytes, Hours, Invalid, Link, Satisfaction, StartRules, Time, check_name, limits},
    policy::{Eviction, Planner, Policy, PolicySettings, Utility},
};

/// The settings that an operator gave. The rest take their defaults.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Overrides {
    pub capacity: Option<Bytes>,
    pub policy: Option<Policy>,
    pub l1_share: Option<f64>,
    pub origin_rate: Option<u64>,
    pub origin_latency: Option<Duration>,
    pub prefix_gops: Option<u32>,
    pub max_shift: Option<Duration>,
    pub half_life: Option<Duration>,
    pub replan_interval: Option<Duration>,
    pub replan_threshold: Option<f64>,
    pub prefetch_budget: Option<Bytes>,
    pub prefetch_hours: Option<Hours>,
    pub fill_timeout: Option<Duration>,
    pub wait_score: Option<f64>,
    pub wait_penalty: Option<f64>,
    pub shift_score: Option<f64>,
    pub shift_penalty: Option<f64>,
    pub max_unlisted_objects: Option<u32>,
    pub shadow: Option<bool>,
    pub seek_weight: Option<f64>,
    pub prefix_share: Option<f64>,
    pub segment_gops: Option<u32>,
    pub eviction_sample: Option<u32>,
    pub utility: Option<Utility>,
    pub prefetch_ahead: Option<Duration>,
    pub origin_capacity: Option<u64>,
    pub queue_limit: Option<u32>,
    pub reservation_timeout: Option<Duration>,
    pub group: Option<String>,
    pub peers: Vec<(String, u64)>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub capacity: Bytes,
    pub policy: Policy,
    pub l1_share: f64,
    /// Where the operator has not set the link, it is only a first guess until fetches are timed.
    pub rules: StartRules,
    pub learns_rate: bool,
    pub learns_latency: bool,
    pub half_life: Duration,
    pub replan_interval: Duration,
    pub replan_threshold: f64,
    /// `None` means a share of the link: see [`Self::prefetch_budget_on`].
    pub prefetch_budget: Option<Bytes>,
    pub prefetch_hours: Option<Hours>,
    pub fill_timeout: Duration,
    pub max_unlisted_objects: u32,
    pub shadow: bool,
    pub seek_weight: f64,
    pub prefix_share: f64,
    /// `None` leaves it to the policy.
    pub segment_gops: Option<u32>,
    pub eviction_sample: u32,
    pub utility: Utility,
    pub prefetch_ahead: Duration,
    pub origin_capacity: Option<u64>,
    pub queue_limit: u32,
    pub reservation_timeout: Duration,
    pub group: Option<String>,
    /// The links into this cache: from which, and how fast.
    pub peers: Vec<(String, u64)>,
    pub bounds: Bounds,
}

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

    /// The most that a plan may hold.
    pub fn l2_budget(&self) -> Bytes {
        match self.planner() {
            Some(_) => self
                .capacity
                .min((self.capacity as f64 * (1.0 - self.l1_share)) as Bytes),
            None => 0,
        }
    }
}

impl Overrides {
    /// Fills in the defaults. An error names the field as the config file does.
    pub fn resolve(&self) -> Result<Settings, Invalid> {
        const YEAR: Duration = Duration::from_hours(365 * 24 + 6);
        const HOUR: Duration = Duration::from_hours(1);
        const INSTANT: Duration = Duration::from_millis(100);

        macro_rules! setting {
            ($field:ident, $default:expr, $allowed:expr) => {
                within(
                    stringify!($field),
                    self.$field.unwrap_or($default),
                    $allowed,
                )?
            };
        }
        macro_rules! optional {
            ($field:ident, $allowed:expr) => {
                self.$field
                    .map(|value| within(stringify!($field), value, $allowed))
                    .transpose()?
            };
        }
        let paper = Satisfaction::PAPER;
        let rules = StartRules {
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
        };
        Ok(Settings {
            capacity: setting!(capacity, 10 << 30, 1..=limits::CAPACITY_BYTES),
            policy: self.policy.unwrap_or_default(),
            l1_share: setting!(l1_share, 0.2, 0.0..=1.0),
            rules,
            half_life: setting!(half_life, HOUR * 24 * 7, Duration::from_secs(1)..=YEAR * 10),
            replan_interval: setting!(replan_interval, HOUR, INSTANT..=YEAR),
            learns_rate: self.origin_rate.is_none(),
            learns_latency: self.origin_latency.is_none(),
            replan_threshold: setting!(replan_threshold, 0.01, 0.0..=1.0),
            prefetch_budget: optional!(prefetch_budget, 0..=limits::CAPACITY_BYTES),
            prefetch_hours: self.prefetch_hours,
            fill_timeout: setting!(fill_timeout, Duration::from_mins(2), INSTANT..=HOUR * 24),
            max_unlisted_objects: setting!(max_unlisted_objects, 1_000_000, 1..=100_000_000),
            shadow: self.shadow.unwrap_or_default(),
            seek_weight: setting!(seek_weight, 0.75, 0.0..=1.0),
            prefix_share: setting!(prefix_share, 0.1, 0.0..=1.0),
            segment_gops: optional!(segment_gops, 1..=limits::GOPS_PER_VIDEO as u32),
            eviction_sample: setting!(eviction_sample, 64, 2..=100_000),
            utility: self.utility.unwrap_or_default(),
            prefetch_ahead: setting!(prefetch_ahead, Duration::ZERO, Duration::ZERO..=HOUR),
            origin_capacity: optional!(origin_capacity, 1..=limits::RATE_BPS),
            queue_limit: setting!(queue_limit, 0, 0..=1000),
            reservation_timeout: setting!(
                reservation_timeout,
                Duration::from_mins(1),
                INSTANT..=HOUR * 24
            ),
            group: self.group.clone(),
            peers: self.checked_peers()?,
            bounds: Bounds::default(),
        })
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
            capacity: Some(settings.capacity),
            policy: Some(settings.policy),
            l1_share: Some(settings.l1_share),
            origin_rate: (!settings.learns_rate).then_some(link.rate_bps),
            origin_latency: (!settings.learns_latency).then_some(link.latency),
            prefix_gops: Some(prefix_gops),
            max_shift: Some(max_shift),
            half_life: Some(settings.half_life),
            replan_interval: Some(settings.replan_interval),
            replan_threshold: Some(settings.replan_threshold),
            prefetch_budget: settings.prefetch_budget,
            prefetch_hours: settings.prefetch_hours,
            fill_timeout: Some(settings.fill_timeout),
            wait_score: Some(satisfaction.wait_score),
            wait_penalty: Some(satisfaction.wait_penalty),
            shift_score: Some(satisfaction.shift_score),
            shift_penalty: Some(satisfaction.shift_penalty),
            max_unlisted_objects: Some(settings.max_unlisted_objects),
            shadow: Some(settings.shadow),
            seek_weight: Some(settings.seek_weight),
            prefix_share: Some(settings.prefix_share),
            segment_gops: settings.segment_gops,
            eviction_sample: Some(settings.eviction_sample),
            utility: Some(settings.utility),
            prefetch_ahead: Some(settings.prefetch_ahead),
            origin_capacity: settings.origin_capacity,
            queue_limit: Some(settings.queue_limit),
            reservation_timeout: Some(settings.reservation_timeout),
            group: settings.group.clone(),
            peers: settings.peers.clone(),
        }
    }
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
