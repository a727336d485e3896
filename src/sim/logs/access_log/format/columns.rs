//! Lines whose columns come in any order. What each column is, is learned from its values.

use std::{cmp::Reverse, ops::Range};

use super::{
    address::{Candidate, address},
    cells::{Cells, Column},
    fields::{Field, Fields, byte_range, is_method, status},
    time,
};
use crate::{
    model::{Bytes, Map, Set},
    sim::logs::access_log::media::names_media,
};

pub const SEPARATORS: [u8; 5] = *b"\t| ,;";
/// "Sun, 20 Dec 2026 10:00:00 GMT" takes this many cells.
const MOST_CELLS_IN_A_TIME: usize = 5;
const MAX_COLUMNS: Range<Column> = -64..64;
/// A column with smaller values than this has no sizes of segments.
const LEAST_TYPICAL_SIZE: Bytes = 4000;
const HEADER_BYTES: Bytes = 2000;

pub struct Columns {
    separator: u8,
    /// Each field's column, and how many cells it takes.
    places: Vec<(Field, Column, usize)>,
}

impl Columns {
    pub fn learn(lines: &[&str], separator: u8) -> Option<Self> {
        let mut rows: Vec<_> = (lines
            .iter()
            .filter_map(|line| Cells::split(line, separator)))
        .collect();
        let is_media = |row: &Cells<'_>| names_media(row.get(0));
        if rows.iter().any(is_media) {
            rows.retain(is_media);
        }
        let sample = Sample(rows);
        let (time, time_cells) = sample.time()?;
        let status = sample.status()?;
        let size = sample.size(status, time)?;
        let (peer, forwarded) = sample.addresses(time);
        let others = [
            (Field::Target, Some(0)),
            (Field::Status, Some(status)),
            (Field::Size, Some(size)),
            (Field::Method, sample.method()),
            (Field::Query, sample.query()),
            (Field::Address, peer),
            (Field::Forwarded, forwarded),
            (Field::Host, sample.host(peer)),
            (Field::Agent, sample.agent(size)),
            (
                Field::Range,
                sample.sparse(|text| byte_range(text).is_some()),
            ),
            (Field::Cmcd, sample.sparse(|text| text.contains("sid=\\"))),
        ];
        let others = others
            .into_iter()
            .filter_map(|(field, column)| Some((field, column?, 1)));
        let places = others.chain([(Field::Time, time, time_cells)]).collect();
        Some(Self { separator, places })
    }

    pub fn read<'a>(&self, line: &'a str) -> Option<Fields<'a>> {
        let (cells, mut fields) = (Cells::split(line, self.separator)?, Fields::default());
        for &(field, column, count) in &self.places {
            if cells.columns().contains(&column) {
                fields.set(field, 0, cells.joined(column, count).into());
            }
        }
        Some(fields)
    }

    /// The columns in their order, as in `address _ _ time target status size`.
    pub fn describe(&self) -> String {
        let columns = || self.places.iter().map(|&(_, column, _)| column);
        let name = |column| match self.places.iter().find(|place| place.1 == column) {
            Some((Field::Target, ..)) => "request".into(),
            Some((field, ..)) => format!("{field:?}").to_lowercase(),
            None => "_".into(),
        };
        let all = columns().min().unwrap_or(0)..=columns().max().unwrap_or(0);
        Vec::from_iter(all.map(name)).join(" ")
    }
}

struct Sample<'a>(Vec<Cells<'a>>);

impl<'a> Sample<'a> {
    /// The nearest to the request first, and of two the one after it.
    fn columns(&self) -> Vec<Column> {
        let is_there = |column: &Column| self.0.iter().any(|row| row.columns().contains(column));
        let mut columns: Vec<_> = MAX_COLUMNS.filter(|&it| it != 0).filter(is_there).collect();
        columns.sort_by_key(|&column| (column.abs(), column < 0));
        columns
    }

    fn values(&self, column: Column) -> impl Iterator<Item = &'a str> {
        (self.0.iter().map(move |row| row.get(column))).filter(|text| !matches!(*text, "" | "-"))
    }

    fn most_rows(&self, test: impl Fn(&Cells<'a>) -> bool) -> bool {
        self.0.iter().filter(|row| test(row)).count() * 2 > self.0.len()
    }

    /// Whether the column has values, and nine in ten of them pass the test.
    fn holds(&self, column: Column, test: impl Fn(&str) -> bool) -> bool {
        let passed = self.values(column).filter(|text| test(text)).count();
        passed > 0 && passed * 10 >= self.values(column).count() * 9
    }

    /// A column that is often empty.
    fn sparse(&self, test: impl Fn(&str) -> bool) -> Option<Column> {
        self.columns()
            .into_iter()
            .find(|&column| self.holds(column, &test))
    }

    /// A date comes before a bare number, which could be the size of a film.
    fn time(&self) -> Option<(Column, usize)> {
        let columns = self.columns();
        let find = |is_date: bool| {
            let widths = || (1..=MOST_CELLS_IN_A_TIME).rev();
            let mut places = columns
                .iter()
                .flat_map(|&column| widths().map(move |cells| (column, cells)));
            places.find(|&(column, cells)| {
                let is_time = |row: &Cells<'_>| {
                    let text = row.joined(column, cells);
                    time::is_date(text) == is_date && time::parse(text).is_some()
                };
                self.0.iter().take(8).any(is_time) && self.most_rows(is_time)
            })
        };
        find(true).or_else(|| find(false))
    }

    fn status(&self) -> Option<Column> {
        let usual =
            |text: &str| matches!(text, "200" | "206" | "301" | "302" | "304" | "403" | "404");
        let is_status = |&column: &Column| {
            self.most_rows(|row| row.get(column).len() == 3 && status(row.get(column)).is_some())
                && self.values(column).any(usual)
        };
        let count = |&column: &Column| Reverse(self.values(column).filter(|it| usual(it)).count());
        self.columns()
            .into_iter()
            .filter(is_status)
            .min_by_key(count)
    }

    fn size(&self, status: Column, time: Column) -> Option<Column> {
        let served = || {
            self.0
                .iter()
                .filter(|row| matches!(row.get(status), "200" | "206"))
        };
        let median = |column: Column| {
            let mut sizes: Vec<Bytes> = served()
                .filter_map(|row| row.get(column).parse().ok())
                .collect();
            sizes.sort_unstable();
            sizes.get(sizes.len() / 2).copied().unwrap_or(0)
        };
        let mut columns = self.columns();
        columns.retain(|&column| {
            let is_number = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
            ![status, time].contains(&column) && self.holds(column, is_number)
        });
        let is_plausible =
            |&column: &Column| median(column) >= LEAST_TYPICAL_SIZE && self.depends_on_url(column);
        if columns.iter().any(is_plausible) {
            columns.retain(is_plausible);
        }
        // In the combined format the size follows the status, and then comes a quote or nothing.
        let is_combined =
            status == 1 && self.most_rows(|row| row.is_quoted(3) || row.get(3).is_empty());
        if is_combined && columns.contains(&2) {
            return Some(2);
        }
        // The number of a process or a connection may be larger than a size, but has fewer values.
        let variety = |column| self.values(column).collect::<Set<_>>().len();
        if columns.contains(&(status + 1)) && is_plausible(&(status + 1)) {
            columns.retain(|&column| variety(column) * 2 > variety(status + 1));
        }
        // Of two sizes that differ only by the headers, the smaller is the body's.
        let largest = columns.iter().map(|&column| median(column)).max()?;
        columns.retain(|&column| largest - median(column) <= HEADER_BYTES);
        columns.into_iter().min_by_key(|&column| median(column))
    }

    /// A size stays the same when a URL is asked for again. A duration or a serial number does not.
    fn depends_on_url(&self, column: Column) -> bool {
        let (mut last, mut repeats, mut alike) = (Map::default(), 0, 0);
        for row in &self.0 {
            let value = row.get(column).parse::<Bytes>().unwrap_or(0);
            if let Some(before) = last.insert(row.get(0), value) {
                repeats += 1;
                alike += usize::from(before.abs_diff(value) <= value / 200);
            }
        }
        repeats < 5 || alike * 3 >= repeats
    }

    /// The column of the connection's peer, and that of the viewer if the peer is a proxy.
    fn addresses(&self, time: Column) -> (Option<Column>, Option<Column>) {
        let mut columns = self.columns();
        columns.retain(|&column| self.holds(column, |text| address(text).is_some()));
        columns.sort_unstable();
        let is_full = |&column: &Column| self.most_rows(|row| address(row.get(column)).is_some());
        let Some(peer) = columns.iter().copied().find(is_full) else {
            // An address that was looked up or hashed stands three cells before the time.
            let peer = Some(time - 3).filter(|&it| self.values(it).next().is_some());
            return (peer, columns.first().copied());
        };
        // An origin is logged with its port, and a forwarded address without.
        let is_origin = |column| {
            column > 0 && self.holds(column, |text| text.parse::<std::net::SocketAddr>().is_ok())
        };
        let of_peer = self.candidate(peer);
        let could_be_viewer = |(column, own): &(Column, Candidate)| {
            *column != peer
                && (!of_peer.is_more_varied_than(own) || own.is_steadier_than(&of_peer))
                && (!is_origin(*column) || own.has_public_address())
        };
        let viewer = (columns.into_iter().map(|it| (it, self.candidate(it))))
            .filter(could_be_viewer)
            .reduce(|best, next| match next.1.is_more_varied_than(&best.1) {
                true => next,
                false => best,
            });
        (Some(peer), viewer.map(|(column, _)| column))
    }

    fn candidate(&self, column: Column) -> Candidate {
        Candidate::new(self.0.iter().map(|row| (row.get(column), row.get(0))))
    }

    /// It comes before the path. `HIT` and `MISS` look alike, and are not it.
    fn method(&self) -> Option<Column> {
        let is_it = |&column: &Column| {
            self.holds(column, is_method) && self.values(column).any(|it| it == "GET")
        };
        self.columns().into_iter().find(is_it)
    }

    /// It follows a path that has no query of its own.
    fn query(&self) -> Option<Column> {
        let is_query = |text: &str| text.starts_with('?');
        self.holds(1, is_query).then_some(1)
    }

    /// Further to the left than next to the address, it is more likely the name of the machine.
    fn host(&self, peer: Option<Column>) -> Option<Column> {
        let is_host = |text: &str| {
            let name = text.split(':').next().unwrap_or_default();
            let is_plain = name
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || b".-".contains(&it));
            let top = name.rsplit_once('.').map_or("", |(_, top)| top);
            is_plain && top.len() > 1 && top.bytes().all(|it| it.is_ascii_alphabetic())
        };
        let first = peer.unwrap_or(0) - 1;
        (self.columns().into_iter())
            .find(|&it| it >= first && Some(it) != peer && self.holds(it, is_host))
    }

    fn agent(&self, size: Column) -> Option<Column> {
        let has_version = |text: &str| {
            let (product, version) = text.split_once('/').unwrap_or_default();
            version.starts_with(|c: char| c.is_ascii_digit())
                && product.starts_with(char::is_alphabetic)
                && !["HTTP", "TLS", "TCP_", "bytes"]
                    .iter()
                    .any(|it| product.starts_with(it))
        };
        let is_agent = |&column: &Column| {
            let named = self.values(column).filter(|it| has_version(it)).count();
            named > 0 && named * 3 >= self.values(column).count()
        };
        // In the combined format it is the second quoted cell after the size.
        let is_combined = self.most_rows(|row| row.is_quoted(size + 1) && row.is_quoted(size + 2))
            && self
                .values(size + 1)
                .all(|referrer| referrer.contains("://"))
            && !self.holds(size + 2, |it| {
                address(it).is_some() || byte_range(it).is_some()
            });
        (self.columns().into_iter().find(is_agent)).or(is_combined.then_some(size + 2))
    }
}
