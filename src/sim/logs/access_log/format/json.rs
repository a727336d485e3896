//! Lines that are JSON objects. Only the values with known names are kept.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{
    address::{Candidate, address},
    fields::{Field, Fields},
    table::{FORMATS, Meaning, Syntax, meaning},
};
use crate::model::Map;

const MAX_REMEMBERED_KEYS: usize = 4096;
const MAX_ADDRESS_KEYS: usize = 16;
/// An object with one of these names describes the fetch from the origin, and not the viewer's.
const BEHIND_THE_EDGE: [&str; 3] = ["upstream", "origin", "backend"];
/// Puts a nested key that is known only by its last part after every key that is known in full.
const RANKS_PER_LEVEL: usize = 1000;

#[derive(Default)]
pub struct Json {
    /// By the keys that lead to a value, joined with dots.
    meanings: Map<String, Option<Meaning>>,
    path: String,
}

impl Json {
    /// Looks for the viewer's address under a key of any name, in case the known keys have a proxy's.
    pub fn learn(lines: &[String]) -> Self {
        let mut json = Self::default();
        let mut rows = Vec::new();
        for line in lines {
            let object = line
                .find('{')
                .and_then(|at| serde_json::from_str(&line[at..]).ok());
            if let Some((object, fields)) = object.zip(json.read(line)) {
                let mut addresses = BTreeMap::new();
                collect_addresses(&object, String::new(), &mut addresses);
                rows.push((fields, addresses));
            }
        }
        let candidate = |path: Option<&String>| {
            Candidate::new(rows.iter().map(|(fields, addresses)| {
                let value = match path {
                    Some(path) => addresses.get(path).map(String::as_str),
                    None => fields.get(Field::Forwarded).or(fields.get(Field::Address)),
                };
                (
                    value.unwrap_or_default(),
                    fields.get(Field::Target).unwrap_or_default(),
                )
            }))
        };
        let paths = BTreeSet::from_iter(rows.iter().flat_map(|(_, addresses)| addresses.keys()));
        let mut best = (None, candidate(None));
        for path in paths.into_iter().take(MAX_ADDRESS_KEYS) {
            let next = candidate(Some(path));
            if next.overrules(&best.1) {
                best = (Some(path), next);
            }
        }
        if let Some(path) = best.0 {
            let viewer = Meaning {
                field: Field::Forwarded,
                rank: 0,
                format: FORMATS.len(),
            };
            json.meanings.insert(path.clone(), Some(viewer));
        }
        json
    }

    pub fn read<'a>(&mut self, line: &'a str) -> Option<Fields<'a>> {
        let (mut fields, (before, object)) = (Fields::default(), line.split_at(line.find('{')?));
        // Caddy's console format has the time first, and the rest as JSON.
        if let Some((time, _)) = before.split_once('\t') {
            fields.set(Field::Time, usize::MAX, time.into());
        }
        self.path.clear();
        let value = Value {
            json: self,
            fields: &mut fields,
        };
        value
            .deserialize(&mut serde_json::Deserializer::from_str(object))
            .ok()?;
        Some(fields)
    }

    /// The first format of which two keys have been seen. One could be chance.
    pub fn format_name(&self) -> &'static str {
        let keys_of = |row| {
            self.meanings
                .values()
                .flatten()
                .filter(|it| it.format == row)
                .count()
        };
        let rows = FORMATS
            .iter()
            .enumerate()
            .map(|(row, format)| (keys_of(row), format));
        let mut named = rows.filter(|(keys, _)| *keys >= 2);
        match named.find(|(_, format)| !matches!(format.syntax, Syntax::W3c)) {
            Some((_, format)) => format.name,
            None => "JSON",
        }
    }

    fn meaning_of_path(&mut self) -> Option<Meaning> {
        if let Some(known) = self.meanings.get(&self.path) {
            return *known;
        }
        let by_last_key = || {
            let (outer, last) = self.path.rsplit_once('.')?;
            let outer = outer.to_lowercase();
            let is_requests_size = last == "bytes" && outer.ends_with("request");
            let found =
                meaning(last).filter(|_| !is_behind_the_edge(&outer) && !is_requests_size)?;
            let rank = found.rank + RANKS_PER_LEVEL * outer.matches('.').count();
            Some(Meaning { rank, ..found })
        };
        let found = meaning(&self.path).or_else(by_last_key);
        if self.meanings.len() < MAX_REMEMBERED_KEYS {
            self.meanings.insert(self.path.clone(), found);
        }
        found
    }
}

fn is_behind_the_edge(path: &str) -> bool {
    let path = path.to_lowercase();
    BEHIND_THE_EDGE.iter().any(|word| path.contains(word))
}

/// Finds the strings that are addresses, by their paths.
fn collect_addresses(
    value: &serde_json::Value,
    path: String,
    found: &mut BTreeMap<String, String>,
) {
    use serde_json::Value::{Array, Object, String as Text};
    match value {
        Object(object) => {
            for (key, inner) in object {
                collect_addresses(inner, format!("{path}.{key}"), found);
            }
        }
        Array(list) if !list.is_empty() => collect_addresses(&list[0], path, found),
        Text(text) if address(text).is_some() && !is_behind_the_edge(&path) => {
            found.insert(path, text.clone());
        }
        _ => {}
    }
}

/// Unless it is told `escape=json`, nginx writes a quote or a letter outside ASCII as in `\x22`.
pub fn mend_escapes(line: &str) -> Cow<'_, str> {
    match memchr::memmem::find(line.as_bytes(), b"\\x") {
        Some(_) if serde_json::from_str::<IgnoredAny>(line).is_err() => {
            line.replace("\\x", "\\u00").into()
        }
        _ => line.into(),
    }
}

/// Visits the value at `json.path`.
struct Value<'j, 'a> {
    json: &'j mut Json,
    fields: &'j mut Fields<'a>,
}

impl<'a> Value<'_, 'a> {
    fn keep<E>(self, value: impl FnOnce() -> Cow<'a, str>) -> Result<(), E> {
        if let Some(meaning) = self.json.meaning_of_path() {
            self.fields.set(meaning.field, meaning.rank, value());
        }
        Ok(())
    }

    fn inner(&mut self) -> Value<'_, 'a> {
        Value {
            json: self.json,
            fields: self.fields,
        }
    }
}

impl<'a> DeserializeSeed<'a> for Value<'_, 'a> {
    type Value = ();

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Value<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut object: A) -> Result<(), A::Error> {
        #[derive(serde::Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        let outer = self.json.path.len();
        while let Some(Key(key)) = object.next_key()? {
            self.json.path.extend([".", &key]);
            object.next_value_seed(self.inner())?;
            self.json.path.truncate(outer);
        }
        Ok(())
    }

    /// A header comes as a list of its values, of which the first counts.
    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<(), A::Error> {
        if list.next_element_seed(self)?.is_some() {
            while list.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(())
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<(), E> {
        self.keep(|| text.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.keep(|| text.to_owned().into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.keep(|| number.to_string().into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.keep(|| number.to_string().into())
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.keep(|| number.to_string().into())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
