//! A replay's results on the terminal.

use crate::{
    cli::output::{percent, span, table},
    model::units,
    sim::report::{Answer, Outcome, PLAYERS},
};

pub fn verdict(answer: &Answer) -> String {
    let rows = answer.measures().map(|measure| {
        let [unchanged, snapping] = measure.changes.map(|change| change.text);
        [measure.label.into(), measure.plain, unchanged, snapping]
    });
    let mut parts = vec![
        [vec![answer.headline(), answer.basis()], answer.remarks()]
            .concat()
            .join("\n"),
        table(["", "plain", PLAYERS[0], PLAYERS[1]], 1, rows),
    ];
    parts.extend(answer.is_worth_it().then(|| answer.config.clone()));
    parts.join("\n\n")
}

pub fn results(outcomes: &[Outcome]) -> String {
    let timed: Vec<_> = outcomes.iter().filter_map(timed_row).collect();
    if timed.is_empty() {
        return starts_and_bytes(outcomes);
    }
    let header = [
        "policy",
        "capacity",
        "ahead",
        "mean wait",
        "stalls",
        "stalled",
        "wasted",
        "from peers",
        "lowered",
        "queued",
        "refused",
    ];
    format!(
        "{}\n\n{}",
        starts_and_bytes(outcomes),
        table(header, 1, timed)
    )
}

fn timed_row(outcome: &Outcome) -> Option<[String; 11]> {
    let (figures, timed) = (&outcome.figures, outcome.figures.timed?);
    Some([
        outcome.policy.into(),
        units::show_bytes(outcome.capacity_bytes),
        span(outcome.prefetch_ahead.as_secs_f64()).to_string(),
        format!("{:.2} s", timed.mean_wait_s),
        timed.stalls.to_string(),
        format!("{:.0} s", timed.stall_s),
        units::show_bytes(timed.wasted_bytes),
        percent(timed.peer_bytes, figures.requested_bytes),
        percent(timed.lowered_starts, figures.starts),
        percent(timed.queued_starts, figures.starts),
        percent(timed.refused_starts, figures.starts),
    ])
}

fn starts_and_bytes(outcomes: &[Outcome]) -> String {
    let row = |Outcome {
                   policy,
                   capacity_bytes,
                   figures,
                   ..
               }: &Outcome| {
        [
            (*policy).into(),
            units::show_bytes(*capacity_bytes),
            format!("{:.3}", figures.satisfaction),
            format!("{:.3}", figures.loss),
            format!("{:.1}%", figures.delayed_start_ratio * 100.0),
            format!("{:.1}%", figures.early_start_ratio * 100.0),
            format!("{:.4}", figures.origin_byte_ratio),
        ]
    };
    let header = [
        "policy",
        "capacity",
        "satisfaction",
        "loss",
        "delayed starts",
        "early starts",
        "origin byte ratio",
    ];
    table(header, 1, outcomes.iter().map(row))
}
