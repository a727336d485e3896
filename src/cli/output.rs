//! Writing to the terminal.

use std::{
    fmt::Display,
    io::{self, Write},
    sync::LazyLock,
    time::Duration,
};

use anyhow::{Context, ensure};
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use prost::{Message, Name};
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};
use serde::Serialize;

use crate::{
    text::printable,
    wire::{DESCRIPTORS, pb},
};

#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub struct Closed;

/// Prints a line, with control characters escaped so that an id cannot drive the terminal.
pub fn say(text: impl Display) -> anyhow::Result<()> {
    write_line(&printable(&text.to_string()))
}

pub fn say_json(value: &impl Serialize) -> anyhow::Result<()> {
    write_line(&serde_json::to_string(value)?)
}

/// A message of the API as JSON, with the proto's field names and every field present.
pub fn to_json<M: Message + Name>(message: &M) -> anyhow::Result<serde_json::Value> {
    static POOL: LazyLock<Option<DescriptorPool>> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).ok());
    let descriptor = (POOL.as_ref()).and_then(|pool| pool.get_message_by_name(&M::full_name()));
    let descriptor = descriptor.context("the API's description lacks a message")?;
    let options = SerializeOptions::new()
        .use_proto_field_name(true)
        .skip_default_fields(false)
        .stringify_64_bit_integers(false);
    let message = DynamicMessage::decode(descriptor, &*message.encode_to_vec())?;
    Ok(message.serialize_with_options(serde_json::value::Serializer, &options)?)
}

/// Fails if any cache of a fleet failed, and says why each did.
pub fn check_failures(failures: &[pb::CacheFailure]) -> anyhow::Result<()> {
    let lines = failures
        .iter()
        .map(|it| format!("{}: {}", it.cache, it.message));
    ensure!(failures.is_empty(), lines.collect::<Vec<_>>().join("; "));
    Ok(())
}

pub fn write_line(line: &str) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{line}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => error.into(),
    })
}

/// A table with no borders. The columns after the first `text_columns` hold numbers.
pub fn table<const N: usize>(
    header: [&str; N],
    text_columns: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(header)
        .add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= text_columns {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Drawn only on a terminal.
pub fn progress_bar(label: &'static str, steps: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:10} {wide_bar} {percent:>3}% {eta:>4}")?;
    Ok(ProgressBar::new(steps).with_style(style).with_prefix(label))
}

pub fn percent(part: u64, whole: u64) -> String {
    match whole {
        0 => "-".into(),
        _ => format!("{:.1}%", part as f64 * 100.0 / whole as f64),
    }
}

/// `1:02:03`, or `2:03` under an hour.
pub fn clock(seconds: f64) -> String {
    let seconds = seconds.round() as u64;
    match seconds / 3600 {
        0 => format!("{}:{:02}", seconds / 60, seconds % 60),
        hours => format!("{hours}:{:02}:{:02}", seconds / 60 % 60, seconds % 60),
    }
}

pub fn span(seconds: f64) -> impl Display {
    humantime::format_duration(Duration::from_secs(seconds.round() as u64))
}
