//! The one pass over a log's files: from lines to entries.

use std::{io::Read, mem};

use anyhow::ensure;

use super::{
    entry::{Entry, Skip, SkippedLines},
    format::{Reader, Template, comment},
    input,
    media::FileType,
    naming::{Sample, extension_of},
    pipeline,
    sorter::Sorter,
};
use crate::model::{Fingerprint, Map};

/// Two files that agree in this many first lines are copies of each other.
const LINES_TO_COMPARE: usize = 20;
const MAX_NAMED_FORMATS: usize = 5;

#[derive(Default)]
pub struct Intake {
    pub sorter: Sorter,
    pub sample: Sample,
    pub skipped: SkippedLines,
    pub formats: Vec<String>,
    pub files: usize,
    pub lines: u64,
    pub entries: u64,
    /// The first line of each file of which none was understood, such as an error log.
    pub foreign_files: Vec<String>,
    /// The name of each file, by its first lines.
    beginnings: Map<Fingerprint, String>,
}

type Keep<'a> = dyn FnMut(Entry) -> anyhow::Result<()> + 'a;

/// How far one file has been read.
struct Position<'a> {
    name: &'a str,
    line: u64,
    first_lines: Vec<String>,
    /// These count as skipped only if the file turns out to be an access log.
    unreadable: SkippedLines,
}

impl Intake {
    /// `progress` is called now and then.
    pub fn read(
        &mut self,
        name: &str,
        file: impl Read,
        given: Option<&Template>,
        progress: &dyn Fn(),
    ) -> anyhow::Result<()> {
        let mut reader = Reader::new(given);
        let mut position = Position {
            name,
            line: 0,
            first_lines: Vec::new(),
            unreadable: SkippedLines::default(),
        };
        let (mut sample, mut sorter) = (mem::take(&mut self.sample), mem::take(&mut self.sorter));
        let parse = |keep: &mut Keep<'_>| {
            input::for_each_batch(file, |batch| {
                let mut lines = Vec::new();
                for line in input::lines(batch) {
                    position.line += 1;
                    match comment(line)
                        .as_deref()
                        .map(|it| it.strip_prefix("Fields:"))
                    {
                        Some(Some(names)) => {
                            self.take(&mut reader, &mut position, &mem::take(&mut lines), keep)?;
                            reader.note_w3c_names(names);
                        }
                        None if !line.trim_ascii().is_empty() => lines.push((position.line, line)),
                        _ => {}
                    }
                }
                progress();
                self.take(&mut reader, &mut position, &lines, keep)
            })
        };
        pipeline::run(parse, |entry| {
            sample.offer(&entry);
            sorter.push(entry)
        })?;
        (self.sample, self.sorter) = (sample, sorter);
        self.sorter.end_file()?;
        self.end_file(reader.describe(), position)
    }

    fn take(
        &mut self,
        reader: &mut Reader<'_>,
        position: &mut Position<'_>,
        numbered: &[(u64, &str)],
        keep: &mut Keep<'_>,
    ) -> anyhow::Result<()> {
        let lines: Vec<&str> = numbered.iter().map(|&(_, line)| line).collect();
        if lines.is_empty() {
            return Ok(());
        }
        let wanted = LINES_TO_COMPARE - position.first_lines.len();
        position
            .first_lines
            .extend(lines.iter().take(wanted).map(|&line| line.into()));
        for (result, (number, line)) in reader.read(&lines).into_iter().zip(numbered) {
            let sample = || format!("{}:{number}: {line}", position.name);
            self.lines += u64::from(result != Err(Skip::Unreadable));
            match result {
                Err(Skip::Unreadable) => position.unreadable.note(Skip::Unreadable, 0, sample),
                Err(reason) => self.skipped.note(reason, 0, sample),
                Ok(entry) if FileType::of(extension_of(&entry.url)) == FileType::NotMedia => {
                    self.skipped.note(Skip::NotMedia, entry.size, || entry.url);
                }
                Ok(entry) => {
                    self.entries += 1;
                    keep(entry)?;
                }
            }
        }
        Ok(())
    }

    fn end_file(&mut self, format: Option<String>, position: Position<'_>) -> anyhow::Result<()> {
        let unreadable = position.unreadable.get(Skip::Unreadable);
        let Some(format) = format else {
            self.foreign_files
                .extend((unreadable.lines > 0).then_some(unreadable.sample));
            return Ok(());
        };
        self.files += 1;
        self.lines += unreadable.lines;
        if unreadable.lines > 0 {
            let lines = unreadable.lines;
            let all = self.skipped.0.entry(Skip::Unreadable);
            all.and_modify(|all| all.lines += lines)
                .or_insert(unreadable);
        }
        if !self.formats.contains(&format) && self.formats.len() < MAX_NAMED_FORMATS {
            self.formats.push(format);
        }
        let beginning = Fingerprint::of(&[position.first_lines.concat().as_bytes()]);
        let twin = self.beginnings.insert(beginning, position.name.into());
        ensure!(
            twin.is_none(),
            "it begins with the same lines as {}; give only one of them",
            twin.unwrap_or_default()
        );
        Ok(())
    }
}
