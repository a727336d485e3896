//! Settings from `CUEPOINT_*` variables. A double underscore goes one table deeper.

use anyhow::bail;
use toml::{Table, Value};

use super::Config;

/// These variables are read by the command line, and are not server settings.
const NOT_SETTINGS: [&str; 9] = [
    "CONFIG",
    "SERVER",
    "CACHE",
    "TOKEN",
    "TOKEN_FILE",
    "CA",
    "CERT",
    "KEY",
    "ORIGIN_HEADER",
];

pub fn overlay(
    table: &mut Table,
    variables: impl IntoIterator<Item = (String, String)>,
) -> anyhow::Result<()> {
    for (variable, text) in variables {
        let Some(name) = variable.strip_prefix("CUEPOINT_") else {
            continue;
        };
        if NOT_SETTINGS.contains(&name) || is_service_link(name) {
            continue;
        }
        let name = name.to_ascii_lowercase();
        let path: Vec<&str> = name.split("__").collect();
        // A variable has no type. It is taken as text if the setting accepts text, and otherwise
        // parsed as TOML.
        let as_text = Value::String(text.clone());
        let value = match (check(&path, &as_text), text.trim().parse::<Value>()) {
            (Ok(()), _) => as_text,
            (_, Ok(value)) if check(&path, &value).is_ok() => value,
            (Err(error), _) => bail!("{variable}: {}", error.message()),
        };
        insert(table, &path, value);
    }
    Ok(())
}

/// Kubernetes sets these in every pod for each Service whose name begins with "cuepoint".
fn is_service_link(name: &str) -> bool {
    let words: Vec<&str> = name.split('_').collect();
    !name.contains("__") && (words.contains(&"PORT") || words.ends_with(&["SERVICE", "HOST"]))
}

fn check(path: &[&str], value: &Value) -> Result<(), toml::de::Error> {
    let mut alone = Table::new();
    insert(&mut alone, path, value.clone());
    alone.try_into::<Config>().map(drop)
}

fn insert(table: &mut Table, path: &[&str], value: Value) {
    let Some((name, rest)) = path.split_first() else {
        return;
    };
    // A variable's name cannot contain '-' or '.', and loses case, so cache names are compared
    // without those.
    let is_meant = |key: &&String| key.replace(['-', '.'], "_").eq_ignore_ascii_case(name);
    let key = table
        .keys()
        .find(is_meant)
        .map_or(*name, String::as_str)
        .to_owned();
    if rest.is_empty() {
        table.insert(key, value);
    } else if let Value::Table(inner) = table.entry(key).or_insert_with(|| Table::new().into()) {
        insert(inner, rest, value);
    }
}
