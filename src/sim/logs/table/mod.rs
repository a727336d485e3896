//! CSV files as spreadsheets save them: any common delimiter, a title above the header, and
//! columns in any order and case.

mod date;
mod number;

use std::{cell::OnceCell, time::Duration};

use anyhow::{anyhow, bail, ensure};
use csv::StringRecord;

use self::{date::DayOrder, number::Mark};
use crate::{
    model::{Time, seconds},
    text,
};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// Empty where a file lacks them.
const OPTIONAL_COLUMNS: [&str; 3] = ["rendition", "depends_on", "revenue"];
const LINES_ABOVE_HEADER: usize = 50;

pub struct Table<'a> {
    name: &'a str,
    text: String,
    header: Header<'a>,
    /// The decimal mark that the file's unambiguous cells use. It is found when first needed.
    decimal_mark: OnceCell<Option<Mark>>,
    day_order: OnceCell<Option<DayOrder>>,
    has_dates: OnceCell<bool>,
}

struct Header<'a> {
    delimiter: u8,
    line: usize,
    /// The offset of the line after it.
    end: usize,
    width: usize,
    columns: Vec<(&'a str, usize)>,
}

impl<'a> Table<'a> {
    pub fn parse(name: &'a str, bytes: &[u8], columns: &[&'a str]) -> anyhow::Result<Self> {
        let text =
            text::decode(bytes).map_err(|error| anyhow!("{name}:{}: {error}", error.line))?;
        let header = Header::find(&text, columns)
            .map_err(|(line, problem)| anyhow!("{name}:{line}: {problem}"))?;
        Ok(Self {
            name,
            text,
            header,
            decimal_mark: OnceCell::new(),
            day_order: OnceCell::new(),
            has_dates: OnceCell::new(),
        })
    }

    /// Calls `read` for each row that is not blank, and puts file and line before its error.
    pub fn for_each_row(
        &self,
        mut read: impl FnMut(&Row<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut is_empty = true;
        for row in self.rows() {
            let result = row.check_width().and_then(|()| read(&row));
            result.map_err(|error| anyhow!("{}:{}: {error}", self.name, row.line))?;
            is_empty = false;
        }
        ensure!(
            !is_empty,
            "{}:{}: no rows follow the header",
            self.name,
            self.header.line
        );
        Ok(())
    }

    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let body = &self.text[self.header.end..];
        // A record's position is where the one before ended, and blank lines may lie between.
        records(body, self.header.delimiter).filter_map(move |record| {
            let position = record.position()?;
            let blank_lines = body
                .bytes()
                .skip(position.byte() as usize)
                .take_while(|&byte| byte == b'\n');
            let line = self.header.line + position.line() as usize + blank_lines.count();
            let is_blank = record.iter().all(|cell| clean(cell).is_empty());
            (!is_blank).then_some(Row {
                table: self,
                record,
                line,
            })
        })
    }

    /// The answer on which all unambiguous cells agree, if they do.
    fn consensus<T: PartialEq>(&self, evidence: impl Fn(&str) -> Option<T>) -> Option<T> {
        let mut verdict = None;
        for row in self.rows() {
            let columns = self
                .header
                .columns
                .iter()
                .filter(|(name, _)| name.ends_with("_s") || *name == "bytes");
            for found in columns.filter_map(|(name, _)| evidence(row.text(name))) {
                if verdict.as_ref().is_some_and(|verdict| *verdict != found) {
                    return None;
                }
                verdict = Some(found);
            }
        }
        verdict
    }
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter);
    // Reading records of any length from text in memory cannot fail.
    builder
        .from_reader(text.as_bytes())
        .into_records()
        .map_while(Result::ok)
}

/// A space before an opening quote makes the quotes part of the cell.
fn clean(cell: &str) -> &str {
    let trimmed = cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}');
    let quoted = trimmed
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|_| cell.starts_with(' ')).unwrap_or(trimmed)
}

impl<'a> Header<'a> {
    fn find(text: &str, wanted: &[&'a str]) -> Result<Self, (usize, String)> {
        let mut nearest_miss = (1, wanted.to_vec());
        let mut end = 0;
        for (line, content) in (1..)
            .zip(text.split_inclusive('\n'))
            .take(LINES_ABOVE_HEADER)
        {
            end += content.len();
            for delimiter in DELIMITERS {
                let record = records(content, delimiter).next().unwrap_or_default();
                let normal = |cell| clean(cell).to_lowercase().replace([' ', '-'], "_");
                let names: Vec<String> = record.iter().map(normal).collect();
                let position = |column: &str| names.iter().position(|name| name == column);
                let missing: Vec<&str> = wanted
                    .iter()
                    .copied()
                    .filter(|c| position(c).is_none())
                    .collect();
                if !missing.is_empty() {
                    if missing.len() < nearest_miss.1.len() {
                        nearest_miss = (line, missing);
                    }
                    continue;
                }
                if let Some(twice) = wanted
                    .iter()
                    .find(|c| names.iter().filter(|name| name == c).count() > 1)
                {
                    return Err((line, format!("there are two columns called {twice}")));
                }
                let columns = wanted
                    .iter()
                    .chain(&OPTIONAL_COLUMNS)
                    .filter_map(|&c| Some((c, position(c)?)))
                    .collect();
                return Ok(Self {
                    delimiter,
                    line,
                    end,
                    width: names.len(),
                    columns,
                });
            }
        }
        let (line, missing) = nearest_miss;
        Err((
            line,
            format!(
                "the header lacks {}; it needs {}",
                missing.join(", "),
                wanted.join(", ")
            ),
        ))
    }
}

pub struct Row<'a> {
    table: &'a Table<'a>,
    record: StringRecord,
    pub line: usize,
}

impl Row<'_> {
    /// A column that the row is too short for is empty.
    pub fn text(&self, column: &str) -> &str {
        let found = self
            .table
            .header
            .columns
            .iter()
            .find(|(name, _)| *name == column);
        found
            .and_then(|&(_, index)| self.record.get(index))
            .map_or("", clean)
    }

    /// From 1 to `most`.
    pub fn whole_number(&self, column: &str, most: u64) -> anyhow::Result<u64> {
        // Where only whole numbers make sense, 1.234 can only be over a thousand.
        let readings = number::readings(self.text(column));
        let value = match readings {
            (Some(a), Some(b)) if (a.fract() == 0.0) != (b.fract() == 0.0) => a.max(b),
            _ => self.number(column)?,
        };
        let is_allowed = value.fract() == 0.0 && (1.0..=most as f64).contains(&value);
        ensure!(
            is_allowed,
            "{column} must be a whole number from 1 to {most}, not {:?}",
            self.text(column)
        );
        Ok(value as u64)
    }

    /// A number of seconds, or `h:mm:ss`.
    pub fn seconds(&self, column: &str) -> anyhow::Result<Duration> {
        let value =
            date::clock_seconds(self.text(column)).map_or_else(|| self.number(column), Ok)?;
        Ok(seconds(column, value)?)
    }

    /// A number of seconds, or a date with a time.
    pub fn time(&self, column: &str) -> anyhow::Result<Time> {
        let text = self.text(column);
        let readings = date::readings(text);
        let is_date = readings != (None, None);
        let time = match readings {
            (None, None) => Time::ZERO + self.seconds(column)?,
            (Some(time), None) | (None, Some(time)) => time,
            (Some(day_first), Some(month_first)) if day_first == month_first => day_first,
            (Some(day_first), Some(month_first)) => {
                match self
                    .table
                    .day_order
                    .get_or_init(|| self.table.consensus(date::evidence))
                {
                    Some(DayOrder::DayFirst) => day_first,
                    Some(DayOrder::MonthFirst) => month_first,
                    None => bail!(
                        "{column} {text:?} may have the day or the month first; write it as 2024-12-31 23:59:59"
                    ),
                }
            }
        };
        ensure!(
            is_date == *self.table.has_dates.get_or_init(|| is_date),
            "{column} mixes dates and seconds"
        );
        Ok(time)
    }

    pub fn number(&self, column: &str) -> anyhow::Result<f64> {
        let text = self.text(column);
        match number::readings(text) {
            (None, None) if text.is_empty() => bail!("{column} is empty"),
            (None, None) => bail!("{column} {text:?} is not a number"),
            (Some(value), None) | (None, Some(value)) => Ok(value),
            (Some(with_point), Some(with_comma)) if with_point == with_comma => Ok(with_point),
            (Some(with_point), Some(with_comma)) => {
                let mark = *self
                    .table
                    .decimal_mark
                    .get_or_init(|| self.table.consensus(number::evidence));
                // A file that is split at commas was saved where the decimal mark is a point.
                let is_plain = self.table.header.delimiter == b',' && !text.contains(',');
                match mark.or(is_plain.then_some(Mark::Point)) {
                    Some(Mark::Point) => Ok(with_point),
                    Some(Mark::Comma) => Ok(with_comma),
                    None => bail!(
                        "{column} {text:?} may mean {with_point} or {with_comma}; write it with a fourth decimal, or with no thousands mark"
                    ),
                }
            }
        }
    }

    fn check_width(&self) -> anyhow::Result<()> {
        let width = self.table.header.width;
        let mut beyond_header = self.record.iter().skip(width);
        ensure!(
            beyond_header.all(|cell| clean(cell).is_empty()),
            "the row has {} cells and the header {width}; a value with a comma needs quotes",
            self.record.len()
        );
        Ok(())
    }
}
