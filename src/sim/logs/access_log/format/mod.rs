//! Finds out how a file's lines are written, and reads the request in each.

mod address;
mod cells;
mod columns;
mod envelope;
mod fields;
mod json;
mod table;
mod template;
mod time;
mod width;

use std::borrow::Cow;

pub use self::template::Template;
use self::{
    columns::Columns,
    fields::{Field, Fields},
    json::Json,
    table::{FORMATS, Format, Syntax},
    width::Width,
};
use super::{
    entry::{Entry, Skip},
    media::names_media,
};
use crate::model::Time;

/// How many lines a format is chosen by.
const SAMPLE_LINES: usize = 500;
/// Columns that were learned from fewer requests for media than this are learned again.
const ENOUGH_MEDIA_LINES: usize = 50;
/// A file may change its format, when its edge's config does.
const MAX_FORMATS_IN_A_FILE: usize = 4;
/// Bounds the time spent on a file that is no log.
const MAX_DETECTIONS: usize = 30;
const MAX_PREFIX_WORDS: usize = 8;

enum Parser {
    Json(Json),
    Template(Template),
    Columns(Columns),
}

/// One way to read lines.
struct Dialect {
    name: &'static str,
    parser: Parser,
    /// Each line is a string in a JSON object.
    is_wrapped: bool,
    /// How many words a collector has put before each line, besides the prefixes that are known.
    prefix_words: usize,
    last_time: (String, Time),
    lines_read: u64,
    has_status: bool,
}

impl Dialect {
    fn read(&mut self, line: &str) -> Result<Entry, Skip> {
        let line = open(line, self.is_wrapped).ok_or(Skip::Unreadable)?;
        let line = envelope::strip_prefixes(line.trim_end_matches(['\r', '\n']));
        let line = envelope::skip_words(line, self.prefix_words);
        let mended;
        let fields: Option<Fields<'_>> = match &mut self.parser {
            Parser::Json(json) => {
                mended = json::mend_escapes(line);
                json.read(&mended)
            }
            Parser::Template(template) => template.read(line),
            Parser::Columns(columns) => columns.read(line),
        };
        let fields = fields.ok_or(Skip::Unreadable)?;
        self.has_status |= fields.get(Field::Status).is_some();
        fields.to_entry(&mut self.last_time)
    }

    fn describe(&self) -> String {
        let name = match &self.parser {
            Parser::Json(json) => json.format_name().into(),
            Parser::Template(_) => self.name.into(),
            Parser::Columns(columns) => format!("{} ({})", self.name, columns.describe()),
        };
        match self.has_status {
            true => name,
            false => name + ", with no status, so that errors pass for segments",
        }
    }
}

fn open(line: &str, is_wrapped: bool) -> Option<Cow<'_, str>> {
    if is_wrapped {
        envelope::unwrap_json(line)
    } else {
        Some(line.into())
    }
}

/// What follows the `#` of a comment or a W3C directive, which may be in an envelope too.
pub fn comment(line: &str) -> Option<String> {
    memchr::memchr(b'#', line.as_bytes())?;
    let line = envelope::unwrap_json(line).unwrap_or(line.into());
    let text = envelope::strip_time(envelope::strip_prefixes(&line)).strip_prefix('#');
    text.map(str::to_owned)
}

/// Reads one file, a batch of lines at a time.
pub struct Reader<'a> {
    given: Option<&'a Template>,
    /// The rest of the latest `#Fields:` line.
    w3c_names: Option<String>,
    dialects: Vec<Dialect>,
    width: Width,
    is_settled: bool,
    detections: usize,
}

impl<'a> Reader<'a> {
    pub fn new(given: Option<&'a Template>) -> Self {
        Self {
            given,
            w3c_names: None,
            dialects: Vec::new(),
            width: Width::default(),
            is_settled: false,
            detections: 0,
        }
    }

    /// The format of most lines so far, if any could be read.
    pub fn describe(&self) -> Option<String> {
        let most_used = self
            .dialects
            .iter()
            .max_by_key(|dialect| dialect.lines_read);
        most_used.map(Dialect::describe)
    }

    /// Any lines before the `#Fields:` line must have been read.
    pub fn note_w3c_names(&mut self, names: &str) {
        if self.w3c_names.as_deref() != Some(names) {
            self.w3c_names = Some(names.into());
            self.is_settled = false;
        }
    }

    pub fn read(&mut self, lines: &[&str]) -> Vec<Result<Entry, Skip>> {
        let Some(change) = self.width.find_change(lines) else {
            return self.read_alike(lines);
        };
        let (before, after) = lines.split_at(change);
        let mut results = self.read_alike(before);
        self.is_settled = false;
        results.extend(self.read_alike(after));
        results
    }

    fn read_alike(&mut self, lines: &[&str]) -> Vec<Result<Entry, Skip>> {
        if !self.is_settled
            && let Some(dialect) = self.detect(lines)
        {
            self.dialects = vec![dialect];
            self.is_settled =
                lines.iter().filter(|line| names_media(line)).count() >= ENOUGH_MEDIA_LINES;
        }
        let mut results: Vec<_> = lines.iter().map(|line| self.read_line(line)).collect();
        while self.dialects.len() < MAX_FORMATS_IN_A_FILE {
            let failed = || (0..lines.len()).filter(|&at| results[at] == Err(Skip::Unreadable));
            let (places, failed): (Vec<_>, Vec<_>) = failed().map(|at| (at, lines[at])).unzip();
            let is_worth_a_look = failed.len() * 20 > lines.len() && failed.len() > 1;
            let Some(dialect) = is_worth_a_look.then(|| self.detect(&failed)).flatten() else {
                break;
            };
            self.dialects.push(dialect);
            for at in places {
                results[at] = self.read_line(lines[at]);
            }
        }
        results
    }

    fn read_line(&mut self, line: &str) -> Result<Entry, Skip> {
        for dialect in &mut self.dialects {
            let result = dialect.read(line);
            if result != Err(Skip::Unreadable) {
                dialect.lines_read += 1;
                return result;
            }
        }
        Err(Skip::Unreadable)
    }

    /// The dialect that reads the most of the lines.
    fn detect(&mut self, lines: &[&str]) -> Option<Dialect> {
        self.detections += 1;
        if self.detections > MAX_DETECTIONS {
            return None;
        }
        let mut sample = lines.to_vec();
        sample.sort_by_key(|line| !names_media(line));
        sample.truncate(SAMPLE_LINES);

        let mut best: Option<(usize, Dialect)> = None;
        for mut dialect in [true, false]
            .into_iter()
            .flat_map(|is_wrapped| self.candidates(&sample, is_wrapped))
        {
            let is_read = |line: &&&str| dialect.read(line) != Err(Skip::Unreadable);
            let count = sample.iter().filter(is_read).count();
            if count > best.as_ref().map_or(0, |(most, _)| *most) {
                best = Some((count, dialect));
            }
            if count == sample.len() {
                break;
            }
        }
        best.map(|(_, dialect)| dialect)
    }

    /// Lazily, since learning columns takes time and an earlier format may read every line.
    fn candidates<'s>(
        &'s self,
        sample: &[&str],
        is_wrapped: bool,
    ) -> impl Iterator<Item = Dialect> + use<'s, 'a> {
        let opened: Vec<String> = (sample.iter().filter_map(|line| open(line, is_wrapped)))
            .map(|line| envelope::strip_prefixes(line.trim_end()).to_owned())
            .collect();
        let formats = if self.given.is_some() {
            &FORMATS[..1]
        } else {
            FORMATS
        };
        formats.iter().flat_map(move |format| {
            let name = if self.given.is_some() {
                "as given"
            } else {
                format.name
            };
            let dialect = move |(parser, prefix_words)| Dialect {
                name,
                parser,
                is_wrapped,
                prefix_words,
                last_time: Default::default(),
                lines_read: 0,
                has_status: false,
            };
            self.parsers(format, &opened).into_iter().map(dialect)
        })
    }

    /// Each comes with the number of words that it expects before the line.
    fn parsers(&self, format: &Format, lines: &[String]) -> Vec<(Parser, usize)> {
        let templates = match (self.given, format.syntax) {
            (Some(given), _) => vec![given.clone()],
            (_, Syntax::Json) => return vec![(Parser::Json(Json::learn(lines)), 0)],
            (_, Syntax::Columns) => {
                // Columns are counted from the request, so only a collector's time could mislead.
                let is_stamped = lines.iter().any(|it| envelope::strip_time(it) != it);
                let learn = |words: usize| {
                    let lines = lines.iter().map(|line| envelope::skip_words(line, words));
                    let lines: Vec<&str> = lines.collect();
                    let learned = columns::SEPARATORS
                        .into_iter()
                        .filter_map(move |it| Columns::learn(&lines, it));
                    learned.map(move |it| (Parser::Columns(it), words))
                };
                return (0..=usize::from(is_stamped))
                    .rev()
                    .flat_map(learn)
                    .collect();
            }
            (_, Syntax::Template(text)) => Vec::from_iter(text.parse()),
            (_, Syntax::W3c) => (self.w3c_names.iter())
                .flat_map(|names| ['\t', ' '].map(|separator| Template::of_w3c(names, separator)))
                .collect(),
        };
        // The longest prefix is tried first, since a template's first variable could swallow a part.
        let with_prefixes = |template: Template| {
            (0..=MAX_PREFIX_WORDS)
                .rev()
                .map(move |words| (Parser::Template(template.clone()), words))
        };
        templates.into_iter().flat_map(with_prefixes).collect()
    }
}
