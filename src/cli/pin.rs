//! `cuepoint pin` and `cuepoint unpin`, and what `cuepoint warm` shares with them.

use std::time::Duration;

use clap::Args;

use super::{
    connect::CallArgs,
    output::{check_failures, percent, say, say_json, span, table, to_json},
};
use crate::{
    model::units::{self, show_bytes},
    wire::pb,
};

#[derive(Args)]
pub struct PartArgs {
    /// The video's id
    pub video: String,
    /// Only these renditions. Name the sound too, if it is apart
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    rendition: Vec<String>,
    /// Only this much from the beginning
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    first: Option<Duration>,
}

impl PartArgs {
    pub fn message(&self) -> pb::VideoPart {
        pb::VideoPart {
            video: self.video.clone(),
            renditions: self.rendition.clone(),
            first_s: self.first.map(|first| first.as_secs_f64()),
        }
    }
}

#[derive(Args)]
pub struct Pin {
    #[command(flatten)]
    part: PartArgs,
    /// How long the pin lasts [default: until unpin]
    #[arg(long = "for", value_name = "TIME", value_parser = units::parse_duration)]
    keep: Option<Duration>,
    #[command(flatten)]
    call: CallArgs,
}

impl Pin {
    pub async fn run(self) -> anyhow::Result<()> {
        let (cache, fleet) = self.call.cache_and_fleet();
        let request = pb::PinRequest {
            cache,
            fleet,
            part: Some(self.part.message()),
            keep_s: self.keep.map(|keep| keep.as_secs_f64()),
        };
        let reply = self.call.server.connect()?.admin().pin(request).await;
        let reply = self.call.server.answer(reply)?;
        if self.call.json {
            say_json(&to_json(&reply)?)?;
        } else {
            say_pins(&reply.pins)?;
        }
        check_failures(&reply.failures)
    }
}

#[derive(Args)]
pub struct Unpin {
    /// The video's id
    video: String,
    #[command(flatten)]
    call: CallArgs,
}

impl Unpin {
    pub async fn run(self) -> anyhow::Result<()> {
        let ((cache, fleet), video) = (self.call.cache_and_fleet(), self.video);
        let request = pb::UnpinRequest {
            cache,
            fleet,
            video,
        };
        let reply = self.call.server.connect()?.admin().unpin(request).await;
        let reply = self.call.server.answer(reply)?;
        if self.call.json {
            say_json(&to_json(&reply)?)?;
        } else if reply.pins.is_empty() {
            say("It was not pinned.")?;
        } else {
            for pin in &reply.pins {
                say(format!(
                    "{}: released {}",
                    pin.cache,
                    show_bytes(pin.held_bytes)
                ))?;
            }
        }
        check_failures(&reply.failures)
    }
}

pub fn say_pins(pins: &[pb::Pin]) -> anyhow::Result<()> {
    let row = |pin: &pb::Pin| {
        [
            pin.cache.clone(),
            describe(pin),
            show_bytes(pin.size_bytes),
            percent(pin.held_bytes, pin.size_bytes),
        ]
    };
    if pins.is_empty() {
        return Ok(());
    }
    say(table(
        ["cache", "state", "size", "held"],
        2,
        pins.iter().map(row),
    ))
}

pub fn describe(pin: &pb::Pin) -> String {
    let mut text = String::from(if pin.warm { "warm" } else { "pinned" });
    if let Some(seconds) = pin.ends_in_s {
        // Minutes are enough for anything that lasts longer than one.
        let rounded = if seconds > 60.0 {
            (seconds / 60.0).round() * 60.0
        } else {
            seconds
        };
        text += &format!(" for {}", span(rounded));
    }
    if pin.waiting_for_hours && pin.held_bytes < pin.size_bytes {
        text += ", waiting for the prefetch hours";
    }
    text
}
