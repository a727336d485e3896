//! The flags that stand for a cache's settings.

use std::time::Duration;

use clap::{ArgAction, Args, builder::BoolishValueParser, value_parser};

use crate::{
    engine::Overrides,
    model::{Bytes, StartRules, limits, units},
    policy::{Policy, Utility},
};

#[derive(Args, Clone)]
pub struct SettingsArgs {
    /// The rate of a fetch from the origin [default: 20Mbit/s]
    #[arg(long, value_name = "RATE", value_parser = units::parse_rate)]
    origin_rate: Option<u64>,
    /// The time to a fetch's first byte [default: 0ms]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    origin_latency: Option<Duration>,
    /// How many GOPs a player needs before it starts [default: 2]
    #[arg(long, value_name = "N")]
    prefix_gops: Option<u32>,
    /// Whether a seek may begin at a slightly earlier cached point
    #[arg(long, value_name = "on|off", default_value = "on", action = ArgAction::Set)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub early_start: bool,
    /// The share of the capacity kept out of the plan [default: deca tunes it; otherwise 20%]
    #[arg(long, value_name = "PERCENT", value_parser = units::parse_percent)]
    l1_share: Option<f64>,
    /// The time in which demand loses half its weight [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    half_life: Option<Duration>,
    /// The time between plans [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    replan_interval: Option<Duration>,
    /// For balanced: 0% cares only for origin bytes, and 100% only for starts [default: 75%]
    #[arg(long, value_name = "PERCENT", value_parser = units::parse_percent)]
    seek_weight: Option<f64>,
    /// For lrlfu, lru-i, uniform and exponential: the share for prefixes [default: 10%]
    #[arg(long, value_name = "PERCENT", value_parser = units::parse_percent)]
    prefix_share: Option<f64>,
    /// For lrlfu, lru-i, uniform and papa: a fixed length of segments
    #[arg(long, value_name = "N")]
    segment_gops: Option<u32>,
    /// For the policies that value whole renditions: how many to compare for a victim [default: 64]
    #[arg(long, value_name = "N")]
    eviction_sample: Option<u32>,
    /// For layered: popularity, revenue or revenue-density [default: revenue-density]
    #[arg(long)]
    utility: Option<Utility>,
    /// Deal the viewers to this many edges in turn. Each has the whole capacity
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1000), help_heading = EDGES)]
    #[arg(conflicts_with_all = ["timed", "prefetch_ahead", "origin_capacity", "queue_limit", "allow_lower_quality", "group", "unchanged_players"])]
    pub edges: Option<u16>,
    /// Whether the edges share what they learn
    #[arg(long, value_name = "on|off", default_value = "off", requires = "edges", action = ArgAction::Set)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = EDGES)]
    pub fleet: bool,
    /// What an edge of a fleet may prefetch, as a share of the bytes that it serves [default: 8%]
    #[arg(long, value_name = "PERCENT", requires = "edges", value_parser = units::parse_percent, help_heading = EDGES)]
    fleet_fill: Option<f64>,
    /// Let fetches take time, and count stalls. The flags below imply it
    #[arg(long, help_heading = TIMED)]
    timed: bool,
    /// Prefetch this far ahead of each viewer. Give several, such as 0s,2m, to compare them
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = units::parse_duration, help_heading = TIMED)]
    prefetch_ahead: Vec<Duration>,
    /// What a cache's origin link carries for all its viewers together
    #[arg(long, value_name = "RATE", value_parser = units::parse_rate, help_heading = TIMED)]
    origin_capacity: Option<u64>,
    /// How many viewers may queue for bandwidth [default: 0]
    #[arg(long, value_name = "N", help_heading = TIMED)]
    queue_limit: Option<u32>,
    /// Let viewers take a lower quality
    #[arg(long, help_heading = TIMED)]
    pub allow_lower_quality: bool,
    /// Split the capacity and the viewers over a group of caches, each linked to all others
    #[arg(long, value_name = "CACHES", value_parser = value_parser!(u64).range(2..=limits::GROUP_CACHES as u64), help_heading = TIMED)]
    group: Option<u64>,
    /// What a link between two caches carries
    #[arg(long, value_name = "RATE", default_value = "1Gbit/s", requires = "group", value_parser = units::parse_rate, help_heading = TIMED)]
    peer_rate: u64,
    /// Players that never ask Serve: they fetch playlists, buffer 30 s, and never start early
    #[arg(long, conflicts_with_all = ["server", "group", "origin_capacity", "queue_limit", "allow_lower_quality"], help_heading = UNCHANGED)]
    pub unchanged_players: bool,
    /// Do not prefetch what a starting viewer is about to ask for. With lru, this is a plain edge
    #[arg(long, requires = "unchanged_players", help_heading = UNCHANGED)]
    pub no_speculation: bool,
    /// What the origin link carries in all. The fetches under way share it equally
    #[arg(long, value_name = "RATE", requires = "unchanged_players", value_parser = units::parse_rate, help_heading = UNCHANGED)]
    pub shared_link: Option<u64>,
    /// The origin names the next GOP with each reply
    #[arg(long, requires = "unchanged_players", help_heading = UNCHANGED)]
    pub hints: bool,
    /// Give each video separate sound of this bit rate
    #[arg(long, value_name = "RATE", requires = "unchanged_players", value_parser = units::parse_rate, help_heading = UNCHANGED)]
    pub sound: Option<u64>,
}

const EDGES: &str = "Several edges";
const TIMED: &str = "Timed replay";
const UNCHANGED: &str = "Timed replay with unchanged players";

impl SettingsArgs {
    pub fn need_timing(&self) -> bool {
        let limits_bandwidth =
            self.origin_capacity.is_some() || self.queue_limit.is_some() || self.group.is_some();
        self.timed
            || self.unchanged_players
            || limits_bandwidth
            || self.allow_lower_quality
            || !self.prefetch_ahead.is_empty()
    }

    pub fn with_early_start(&self, early_start: bool) -> Self {
        Self {
            early_start,
            ..self.clone()
        }
    }

    pub fn rules(&self) -> anyhow::Result<StartRules> {
        Ok(self
            .overrides(Policy::default(), 1, Duration::ZERO)
            .resolve()?
            .rules)
    }

    /// The table of a config file that makes a server decide as an untimed replay did. The origin's
    /// rate and latency are left out, since a server measures them.
    pub fn config(&self, policy: Policy, capacity: Bytes) -> String {
        let quoted = |text: String| format!("{text:?}");
        let time = |it: Duration| quoted(humantime::format_duration(it).to_string());
        let percent = |share: f64| quoted(format!("{}%", (share * 1e6).round() / 1e4));
        let number = |it: u32| it.to_string();
        let settings = [
            ("policy", Some(quoted(policy.to_string()))),
            ("capacity", Some(quoted(units::show_bytes(capacity)))),
            ("prefix_gops", self.prefix_gops.map(number)),
            ("l1_share", self.l1_share.map(percent)),
            ("half_life", self.half_life.map(time)),
            ("replan_interval", self.replan_interval.map(time)),
            ("seek_weight", self.seek_weight.map(percent)),
            ("prefix_share", self.prefix_share.map(percent)),
            ("segment_gops", self.segment_gops.map(number)),
            ("eviction_sample", self.eviction_sample.map(number)),
            ("utility", self.utility.map(|it| quoted(it.to_string()))),
        ];
        let lines = settings
            .into_iter()
            .filter_map(|(key, value)| Some(format!("\n{key} = {}", value?)));
        format!("[caches.default]{}", lines.collect::<String>())
    }

    /// Each read-ahead distance that was asked for, or else a distance of zero.
    pub fn distances_ahead(&self) -> &[Duration] {
        if self.prefetch_ahead.is_empty() {
            &[Duration::ZERO]
        } else {
            &self.prefetch_ahead
        }
    }

    /// The caches of one run, with their names.
    pub fn caches(
        &self,
        policy: Policy,
        capacity: Bytes,
        ahead: Duration,
    ) -> Vec<(String, Overrides)> {
        let (name, alone) = (
            format!("replay-{policy}"),
            self.overrides(policy, capacity, ahead),
        );
        if let Some(count) = self.edges {
            let settings = Overrides {
                fleet: self.fleet.then(|| name.clone()),
                ..alone
            };
            let edge = |number| (format!("{name}-edge-{number}"), settings.clone());
            return (0..count).map(edge).collect();
        }
        let Some(count) = self.group else {
            return vec![(name, alone)];
        };
        let member = |number| {
            let settings = Overrides {
                capacity: Some((capacity / count).max(1)),
                group: Some(format!("{name}-of-{count}")),
                peers: (0..number)
                    .map(|peer| (format!("{name}-{peer}"), self.peer_rate))
                    .collect(),
                ..alone.clone()
            };
            (format!("{name}-{number}"), settings)
        };
        (0..count).map(member).collect()
    }

    pub fn overrides(&self, policy: Policy, capacity: Bytes, ahead: Duration) -> Overrides {
        Overrides {
            policy: Some(policy),
            capacity: Some(capacity),
            origin_rate: self.origin_rate,
            origin_latency: self.origin_latency,
            prefix_gops: self.prefix_gops,
            max_shift: (!self.early_start).then_some(Duration::ZERO),
            l1_share: self.l1_share,
            half_life: self.half_life,
            replan_interval: self.replan_interval,
            seek_weight: self.seek_weight,
            prefix_share: self.prefix_share,
            segment_gops: self.segment_gops,
            eviction_sample: self.eviction_sample,
            utility: self.utility,
            prefetch_ahead: Some(ahead).filter(|ahead| !ahead.is_zero()),
            origin_capacity: self.origin_capacity,
            queue_limit: self.queue_limit,
            fleet_fill: self.fleet_fill,
            ..Overrides::default()
        }
    }
}
