//! Segments that are named for the date and time at which they were cut.

use std::{borrow::Cow, sync::LazyLock};

use regex::Regex;

/// Writes a time such as `2026/12/20/10-00-04` as one number, so that it can be the counter.
pub fn join(url: &str) -> Cow<'_, str> {
    static DATE: LazyLock<Regex> = LazyLock::new(|| {
        let day = "(20[0-9]{2})[-_./]?([01][0-9])[-_./]?([0-3][0-9])";
        let time = "([0-2][0-9])[-_./:]?([0-5][0-9])[-_./:]?([0-5][0-9])";
        Regex::new(&format!("([^0-9]){day}[-_./T]{time}([^0-9])")).expect("the pattern is valid")
    });
    DATE.replace_all(url, "$1$2$3$4$5$6$7$8")
}
