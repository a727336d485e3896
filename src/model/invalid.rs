//! The error for a value that breaks a rule, and the checks that many fields share.

use std::{fmt::Display, time::Duration};

use super::limits;

/// A field, and what is wrong with its value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Invalid {
    pub field: String,
    pub problem: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self {
            field: field.into(),
            problem: problem.into(),
        }
    }

    /// Puts the name of the enclosing field before this field's.
    pub fn within(self, parent: impl Display) -> Self {
        Self::new(format!("{parent}.{}", self.field), self.problem)
    }
}

/// Refusing control characters here keeps them out of every log, label and terminal.
pub fn check_text(field: &str, text: &str, max_bytes: usize) -> Result<(), Invalid> {
    if text.len() > max_bytes {
        let problem = format!("is {} bytes long; the limit is {max_bytes}", text.len());
        return Err(Invalid::new(field, problem));
    }
    // This loop has no early exit, so the compiler can vectorise it.
    let is_plain = |all: bool, byte: u8| all & (b' '..=b'~').contains(&byte);
    if !text.bytes().fold(true, is_plain) && text.chars().any(char::is_control) {
        let problem = format!("{text:?} has a control character");
        return Err(Invalid::new(field, problem));
    }
    Ok(())
}

pub fn check_id(field: &str, id: &str) -> Result<(), Invalid> {
    if id.is_empty() {
        return Err(Invalid::new(field, "is required"));
    }
    check_text(field, id, limits::ID_BYTES)
}

pub fn check_cache_name(name: &str) -> Result<(), Invalid> {
    check_name("cache", name)
}

/// Names go into labels, logs and the keys of stores, so they are kept plain.
pub fn check_name(field: &str, name: &str) -> Result<(), Invalid> {
    check_text(field, name, limits::CACHE_NAME_BYTES)?;
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if name.is_empty() || !name.bytes().all(is_plain) {
        let problem = format!("{name:?} may have only letters, digits, '.', '_' and '-'");
        return Err(Invalid::new(field, problem));
    }
    Ok(())
}

/// Reads a number of seconds, to the microsecond.
pub fn seconds(field: &str, value: f64) -> Result<Duration, Invalid> {
    if (0.0..=limits::SECONDS).contains(&value) {
        return Ok(Duration::from_micros((value * 1e6).round() as u64));
    }
    let limit = limits::SECONDS;
    let problem = format!("must be from 0 to {limit:e} seconds, not {value:?}");
    Err(Invalid::new(field, problem))
}
