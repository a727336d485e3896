//! Lines with fixed columns, described as in nginx's `log_format`.

use std::{str::FromStr, sync::LazyLock};

use regex::Regex;

use super::{
    fields::{Field, Fields},
    table::{Meaning, meaning},
};

#[derive(Debug, Clone)]
pub struct Template {
    /// The text before the first variable.
    opening: String,
    variables: Vec<Variable>,
}

#[derive(Debug, Clone)]
struct Variable {
    meaning: Option<Meaning>,
    /// How many spaces its value always has.
    spaces: usize,
    /// The text up to the next variable.
    closing: String,
}

impl FromStr for Template {
    type Err = String;

    /// Also takes the whole directive, as it stands in `nginx.conf`.
    fn from_str(text: &str) -> Result<Self, String> {
        static VARIABLE: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"\$\{(\w+)\}|\$(\w+)").expect("the pattern is valid"));
        let text = unquoted(text).replace("\\t", "\t");
        let mut literals = VARIABLE.split(&text).map(str::to_owned);
        let opening = literals.next().unwrap_or_default();
        let variable = |(found, closing): (regex::Match<'_>, String)| {
            Variable::new(found.as_str().trim_matches(['$', '{', '}']), closing)
        };
        let variables = VARIABLE
            .find_iter(&text)
            .zip(literals)
            .map(variable)
            .collect();
        let template = Self { opening, variables };
        match Field::REQUIRED
            .iter()
            .find(|(field, _)| !template.has(*field))
        {
            Some((_, variable)) => Err(format!(
                "it must be an nginx log_format with {variable}, or a variable like it"
            )),
            None => Ok(template),
        }
    }
}

/// Joins the strings of a directive. Any other text is the format itself.
fn unquoted(text: &str) -> String {
    static STRING: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*""#).expect("the pattern is valid")
    });
    let text = text.trim_start();
    if !text.starts_with('\'') && !text.starts_with("log_format ") {
        return text.into();
    }
    let inner = |string: &str| string[1..string.len() - 1].replace("\\\"", "\"");
    STRING
        .find_iter(text)
        .map(|it| inner(it.as_str()))
        .collect()
}

impl Template {
    /// `names` is the rest of a `#Fields:` line. `separator` stands between the values.
    pub fn of_w3c(names: &str, separator: char) -> Self {
        let variable = |name| Variable::new(name, separator.into());
        let mut variables: Vec<_> = names.split_whitespace().map(variable).collect();
        if let Some(last) = variables.last_mut() {
            last.closing.clear();
        }
        Self {
            opening: String::new(),
            variables,
        }
    }

    fn has(&self, field: Field) -> bool {
        self.variables.iter().any(|variable| variable.is(field))
    }

    pub fn read<'a>(&self, line: &'a str) -> Option<Fields<'a>> {
        let (mut rest, mut fields) = (line.strip_prefix(&self.opening)?, Fields::default());
        for (index, variable) in self.variables.iter().enumerate() {
            let is_last = index + 1 == self.variables.len();
            // Two variables with nothing between them, as in `$uri$is_args$args`, are one value.
            if variable.closing.is_empty() && !is_last {
                continue;
            }
            let (value, after) = rest.split_at(variable.end_in(rest)?);
            let joined = self.variables[..index]
                .iter()
                .rev()
                .take_while(|it| it.closing.is_empty());
            let meanings = joined.chain([variable]).filter_map(|it| it.meaning);
            if let Some(meaning) = meanings.min_by_key(|it| it.field != Field::Target) {
                fields.set(meaning.field, meaning.rank, value.trim().into());
            }
            rest = &after[variable.closing.len()..];
            if variable.closing.ends_with(' ') {
                // Squid pads its columns.
                rest = rest.trim_start_matches(' ');
            }
        }
        Some(fields)
    }
}

impl Variable {
    fn new(name: &str, closing: String) -> Self {
        let spaces = match name {
            "time_local" => 1,
            "request" => 2,
            _ => 0,
        };
        Self {
            meaning: meaning(name),
            spaces,
            closing,
        }
    }

    fn is(&self, field: Field) -> bool {
        self.meaning.is_some_and(|meaning| meaning.field == field)
    }

    fn end_in(&self, text: &str) -> Option<usize> {
        if self.closing.is_empty() {
            // The user may have left out the fields that follow a number.
            let is_number = self.is(Field::Size) || self.is(Field::Status);
            let end = text.find([' ', '\t']).filter(|_| is_number);
            return Some(end.unwrap_or(text.len()));
        }
        let mut ends = text.match_indices(&self.closing).map(|(at, _)| at);
        // The value before a slash, as in Squid's `TCP_HIT/200`, has no space. A space means that
        // the line has more columns than the template, so the line is rejected.
        if self.closing == "/" {
            return ends.next().filter(|&at| !text[..at].contains(' '));
        }
        if !self.closing.starts_with(' ') {
            return ends.find(|&at| !text[..at].ends_with('\\'));
        }
        // A list, such as that of X-Forwarded-For, has a space after each comma.
        let is_whole =
            |value: &str| !value.ends_with(',') && value.matches(' ').count() >= self.spaces;
        ends.find(|&at| is_whole(&text[..at]))
    }
}
