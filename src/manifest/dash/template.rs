//! The `$Name$` and `$Name%05d$` identifiers of a segment template.

use std::fmt::Write;

use anyhow::{Context, bail, ensure};

use crate::model::limits;

pub struct Values<'a> {
    pub id: &'a str,
    pub bandwidth: u64,
    pub number: u64,
    pub time: u64,
}

pub fn expand(pattern: &str, values: &Values<'_>) -> anyhow::Result<String> {
    let mut expanded = String::new();
    let mut rest = pattern;
    while let Some((text, after)) = rest.split_once('$') {
        let (identifier, after) = after
            .split_once('$')
            .with_context(|| format!("{pattern:?} has a lone $"))?;
        expanded.push_str(text);
        let (name, format) = identifier.split_once('%').unwrap_or((identifier, "1d"));
        let width = format
            .strip_suffix('d')
            .and_then(|width| width.parse::<u8>().ok());
        match (name, width.map(usize::from)) {
            ("", _) => expanded.push('$'),
            ("RepresentationID", _) => expanded.push_str(values.id),
            ("Bandwidth", Some(width)) => write!(expanded, "{:0width$}", values.bandwidth)?,
            ("Number", Some(width)) => write!(expanded, "{:0width$}", values.number)?,
            ("Time", Some(width)) => write!(expanded, "{:0width$}", values.time)?,
            _ => bail!("${identifier}$ in a template is not supported"),
        }
        ensure!(
            expanded.len() <= limits::KEY_BYTES,
            "a template expands to over {} bytes",
            limits::KEY_BYTES
        );
        rest = after;
    }
    Ok(expanded + rest)
}
