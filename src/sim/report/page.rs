//! The report as one self-contained HTML page.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{
    Answer, Outcome, PLAYERS, Portrait,
    answer::{Change, show_volume, show_wait},
    gain::Gain,
    plots,
};
use crate::model::{Bytes, units::show_bytes};

const WORDS: [(&str, &str); 9] = [
    (
        "plain cache",
        "One that stores all it fetches and drops what was used longest ago (LRU), as nginx and Varnish do.",
    ),
    (
        "start",
        "A viewer begins to play, or seeks. Its wait is the time to fetch what the cache lacks of the first segments.",
    ),
    (
        "unchanged players",
        "Players that know nothing of Cuepoint. Each start is exactly where the viewer asked.",
    ),
    (
        "snapping script",
        "One script tag on your page. A seek just after a cue point begins at that point, at once.",
    ),
    (
        "cue point",
        "A place in a video whose first segments are all in the cache.",
    ),
    (
        "early start",
        "A start that was moved back to a cue point. The viewer sees some seconds more, which cost traffic.",
    ),
    (
        "busiest hour",
        "The hour in which viewers asked for the most bytes.",
    ),
    (
        "catalogue",
        "Every segment of the renditions that were asked for, including those between the requests.",
    ),
    (
        "loss",
        "What a start falls short of a perfect score of 8. A second of waiting costs 0.653, and a second of early start 0.137.",
    ),
];

pub struct Report<'a> {
    /// Of the workload.
    pub name: &'a str,
    pub answer: Option<&'a Answer>,
    pub warnings: &'a [String],
    /// What was understood of a log, each with its label.
    pub facts: &'a [(&'static str, String)],
    pub assumptions: &'a [String],
    /// What the outcomes were measured on, in words.
    pub conditions: &'a str,
    pub catalog_bytes: Bytes,
    pub outcomes: &'a [Outcome],
    pub portrait: Option<&'a Portrait>,
}

impl Report<'_> {
    pub fn to_html(&self) -> anyhow::Result<String> {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width";
                title { "Cuepoint replay of " (self.name) }
                style { (PreEscaped(include_str!("style.css"))) }
                p.quiet { "Cuepoint replay of " (self.name) }
                @match self.answer {
                    Some(answer) => (self.verdict(answer)?),
                    None => {
                        h1 { "Policies compared" }
                        p { "Only an untimed replay of one edge is compared with a plain cache and gives a verdict." }
                        (self.warnings())
                    }
                }
                (self.policies()?)
                @if let Some(portrait) = self.portrait { (most_started(portrait)?) }
                @if !self.facts.is_empty() {
                    h2 { "What was read" }
                    (terms(self.facts))
                }
                h2 { "What was assumed" }
                ul { @for assumption in self.assumptions { li { (assumption) } } }
                h2 { "Words" }
                (terms(&WORDS))
            }
        };
        Ok(page.into_string())
    }

    fn warnings(&self) -> Markup {
        html! { @for warning in self.warnings { p.warning { (warning) "." } } }
    }

    fn verdict(&self, answer: &Answer) -> anyhow::Result<Markup> {
        let measures = answer.measures();
        Ok(html! {
            h1 { (answer.headline()) }
            p { (answer.basis()) @for remark in answer.remarks() { " " (remark) } }
            (self.warnings())
            .columns {
                @for (index, players) in PLAYERS.into_iter().enumerate() {
                    section.card {
                        h3 { (players) }
                        dl {
                            @for measure in &measures {
                                @let change = &measure.changes[index];
                                dt { (measure.label) }
                                dd { strong class=[tone(change)] { (change.text) } " " small { "plain: " (measure.plain) } }
                            }
                        }
                    }
                }
            }
            @if answer.is_worth_it() {
                h2 { "The config to try" }
                p { "Put this in the file that you give to " code { "cuepoint serve --config" } "." }
                pre { (answer.config) }
            }
            h2 { "Traffic over time" }
            (plots::traffic(answer).wide()?)
            @if answer.by_capacity.len() > 1 { (other_sizes(answer)) }
        })
    }

    fn policies(&self) -> anyhow::Result<Markup> {
        let chart = |title, value| {
            plots::by_capacity(title, self.outcomes, self.catalog_bytes, value).narrow()
        };
        let has_sizes = self
            .outcomes
            .iter()
            .any(|it| it.capacity_bytes != self.outcomes[0].capacity_bytes);
        Ok(html! {
            h2 { "Each policy" }
            p { (self.conditions) " Lower is better in every column." }
            @if has_sizes {
                .columns {
                    (chart("Wait for each start, in seconds", |it| it.wait_s / it.starts as f64)?)
                    (chart("From the origin, % of what was asked for", |it| it.origin_byte_ratio * 100.0)?)
                }
            }
            .table { table {
                tr { @for title in ["policy", "capacity", "wait", "delayed starts", "early starts", "loss", "from the origin"] { th { (title) } } }
                @for Outcome { policy, capacity_bytes, figures, .. } in self.outcomes {
                    tr {
                        td { (policy) }
                        td { (show_bytes(*capacity_bytes)) }
                        td { (show_wait(figures.wait_s / figures.starts as f64)) }
                        td { (percent(figures.delayed_start_ratio)) }
                        td { (percent(figures.early_start_ratio)) }
                        td { (format!("{:.3}", figures.loss)) }
                        td { (percent(figures.origin_byte_ratio)) }
                    }
                }
            } }
        })
    }
}

fn other_sizes(answer: &Answer) -> Markup {
    let starts = answer.plain.starts.max(1) as f64;
    let cell = |change: Change| html! { td class=[tone(&change)] { (change.text) } };
    html! {
        h2 { "With other sizes of cache" }
        p { "The " (answer.policy) " policy against a plain cache of each size." }
        .columns {
            @for (index, players) in PLAYERS.into_iter().enumerate() {
                .table {
                    h3 { (players) }
                    table {
                        tr { th { "capacity" } th { "from the origin" } th { "wait for each start" } }
                        @for Gain { capacity, plain, own } in answer.by_capacity.iter().map(|it| &it[index]) {
                            tr {
                                td { (show_bytes(*capacity)) }
                                (cell(Change::between(plain.origin_bytes, own.origin_bytes, show_volume)))
                                (cell(Change::between(plain.wait_s / starts, own.wait_s / starts, show_wait)))
                            }
                        }
                    }
                }
            }
        }
    }
}

fn most_started(portrait: &Portrait) -> anyhow::Result<Markup> {
    Ok(html! {
        h2 { "Where viewers start" }
        p {
            "In " (portrait.video) ", when the replay ended. The green marks are the cue points that "
            (portrait.policy) " held then, with " (show_bytes(portrait.capacity_bytes)) "."
        }
        (plots::portrait(portrait).wide()?)
    })
}

fn terms(pairs: &[(&str, impl AsRef<str>)]) -> Markup {
    html! { dl.terms { @for (term, text) in pairs { dt { (term) } dd { (text.as_ref()) } } } }
}

fn tone(change: &Change) -> Option<&'static str> {
    change
        .is_better
        .map(|is_better| if is_better { "better" } else { "worse" })
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}
