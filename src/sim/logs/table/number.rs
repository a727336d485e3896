//! Numbers with either decimal mark, and with marks between thousands.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Point,
    Comma,
}

const GROUP_MARKS: [char; 7] = ['.', ',', ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];

/// The value if the decimal mark is a point, and the value if it is a comma.
pub fn readings(text: &str) -> (Option<f64>, Option<f64>) {
    (read(text, '.'), read(text, ','))
}

/// The decimal mark, if only one makes `text` a number.
pub fn evidence(text: &str) -> Option<Mark> {
    match readings(text) {
        (Some(_), None) => Some(Mark::Point),
        (None, Some(_)) => Some(Mark::Comma),
        _ => None,
    }
}

fn read(text: &str, mark: char) -> Option<f64> {
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let mut groups = whole.split(GROUP_MARKS);
    let first = groups.next()?;
    let mut plain = first.to_owned();
    for group in groups {
        let leads = (1..=3).contains(&first.len()) && !first.starts_with('0');
        if !leads || group.len() != 3 || !group.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        plain.push_str(group);
    }
    if !fraction.is_empty() {
        plain.extend([".", fraction]);
    }
    plain.parse().ok().filter(|value: &f64| value.is_finite())
}
