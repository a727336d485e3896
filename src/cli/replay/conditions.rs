//! What a replay's figures rest on, in words.

use anyhow::Context;

use super::trial::Runner;
use crate::{
    model::units::{show_bytes, show_rate},
    sim::report::Outcome,
};

pub fn of_outcomes(runner: &Runner<'_>, outcomes: &[Outcome]) -> anyhow::Result<String> {
    let (settings, figures) = (
        runner.settings,
        &outcomes.first().context("no policy")?.figures,
    );
    let rules = settings.rules()?;
    let edges = match (settings.edges, settings.fleet) {
        (None, _) => String::new(),
        (Some(count), true) => format!(", on {count} edges in a fleet"),
        (Some(count), false) => format!(", on {count} edges that learn alone"),
    };
    let sample = runner
        .sample
        .map(|sample| format!("\nThat is a sample of one video in {}.", sample.one_in));
    Ok(format!(
        "{} starts and {} requests, for a catalogue of {}{edges}.{}\nOrigin {} with {} ms of latency, a prefix of {} GOPs, early start {}.",
        figures.starts,
        figures.requests,
        show_bytes(runner.whole.catalog_bytes),
        sample.unwrap_or_default(),
        show_rate(rules.link.rate_bps),
        rules.link.latency.as_secs_f64() * 1e3,
        rules.prefix_gops,
        if settings.early_start && !settings.unchanged_players {
            "on"
        } else {
            "off"
        }
    ))
}

pub fn assumptions(runner: &Runner<'_>, has_answer: bool) -> anyhow::Result<Vec<String>> {
    let rules = runner.settings.rules()?;
    let mut all = vec![
        format!(
            "A fetch from the origin runs at {} after {} ms, and a player needs {} segments to start. Every wait \
             follows from these: set --origin-rate, --origin-latency and --prefix-gops to yours.",
            show_rate(rules.link.rate_bps),
            rules.link.latency.as_secs_f64() * 1e3,
            rules.prefix_gops
        ),
        "Every cache begins empty, and every segment may be cached for ever.".into(),
    ];
    if has_answer {
        all.push("All requests go to one cache, and a fetch is stored at once. Only the picture counts in a wait.".into());
        all.push(
            "The gain is that of keeping better segments. On a real edge, Cuepoint also fetches a start's segments \
             side by side, which this leaves out."
                .into(),
        );
    }
    all.extend(runner.sample.map(|sample| {
        format!(
            "The plain cache got every request. Cuepoint got those for one video in {}, with a cache shrunk to match, \
             and its ratio to a plain cache on that sample is applied to the whole.",
            sample.one_in
        )
    }));
    Ok(all)
}
