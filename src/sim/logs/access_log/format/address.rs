//! Addresses as proxies pass them on, and which of a line's addresses is the viewer's.

use std::net::IpAddr;

use crate::model::{Map, Set};

/// The first address of an `X-Forwarded-For` or `Forwarded` list, without its port or its label.
pub fn address(list: &str) -> Option<IpAddr> {
    // Squid writes this word for a hop that it keeps secret.
    let list = list.trim_start_matches("unknown,").trim_start();
    first_of(list).or_else(|| {
        if let Some((_, rest)) = list.split_once("for=").or_else(|| list.split_once("For=")) {
            return first_of(rest);
        }
        let (label, rest) = list.split_once([':', ' '])?;
        let is_label = label
            .bytes()
            .all(|it| it.is_ascii_alphabetic() || it == b'-');
        first_of(rest).filter(|_| is_label && !rest.contains(' '))
    })
}

fn first_of(list: &str) -> Option<IpAddr> {
    // nginx logs a quote as `\x22`.
    let list = list.trim_start_matches("\\x22");
    let list = list.trim_start_matches(['\\', '"', '(']);
    let first = list.split([',', ';', ' ', '%', '\\', '"', ')']).next()?;
    let parse = |host: &str| host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let with_port = || {
        let (host, port) = first.rsplit_once(':')?;
        port.parse::<u16>().ok()?;
        parse(host)
    };
    Some(parse(first).or_else(with_port)?.to_canonical())
}

/// A column or a key that may hold the viewer's address.
pub struct Candidate {
    /// One for each line of a sample.
    addresses: Vec<Option<IpAddr>>,
    /// Into how many runs of rising segment numbers the requests fall, if this is the viewer.
    plays: usize,
}

impl Candidate {
    /// Takes each line's value, with the line's request.
    pub fn new<'a>(lines: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let (mut addresses, mut plays, mut last) = (Vec::new(), 0, Map::default());
        for (value, request) in lines {
            let address = address(value);
            addresses.push(address);
            if let Some((viewer, (series, number))) = address.zip(split_at_last_number(request)) {
                let before = last.insert((viewer, series), number);
                plays += usize::from(before.is_none_or(|before| before >= number));
            }
        }
        Self {
            addresses,
            plays: plays.max(1),
        }
    }

    /// Viewers are many, and proxies, edges and origins few.
    pub fn is_more_varied_than(&self, rival: &Self) -> bool {
        self.variety(rival) > rival.variety(self)
    }

    /// A CDN in front has more addresses than a small site has viewers, but they change within a play.
    pub fn is_steadier_than(&self, rival: &Self) -> bool {
        self.plays * 4 < self.count().min(rival.plays * 2)
    }

    /// Whether this is more likely the viewer than `named`, the key that would be taken otherwise.
    /// A tie goes to `named`, since a key such as `remote_addr` is usually right.
    pub fn overrules(&self, named: &Self) -> bool {
        self.count() > 0
            && (named.count() == 0
                || self.is_more_varied_than(named) && self.plays <= named.plays
                || self.is_steadier_than(named) && self.plays * 2 < named.plays)
    }

    pub fn has_public_address(&self) -> bool {
        self.addresses.iter().flatten().any(is_public)
    }

    fn count(&self) -> usize {
        self.addresses.iter().flatten().count()
    }

    /// How many public addresses it has, and how many in all, in the lines where `other` has one too.
    fn variety(&self, other: &Self) -> (usize, usize) {
        let pairs = self.addresses.iter().zip(&other.addresses);
        let own: Set<IpAddr> = pairs.filter_map(|(own, other)| other.and(*own)).collect();
        (own.iter().filter(|ip| is_public(ip)).count(), own.len())
    }
}

fn is_public(ip: &IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => !ip.is_private() && !ip.is_loopback(),
        IpAddr::V6(ip) => !ip.is_unique_local() && !ip.is_loopback(),
    }
}

/// Guesses a request's rendition and segment number: `/a/seg12.ts` gives `/a/seg` and 12.
fn split_at_last_number(request: &str) -> Option<(&str, u64)> {
    let path = request.split('?').next()?.split(" HTTP/").next()?;
    let name = (path.rsplit_once('.')?.0).trim_end_matches(|c: char| !c.is_ascii_digit());
    let before = name.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((before, name[before.len()..].parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_is_found_however_a_proxy_wrote_it() {
        for (text, expected) in [
            ("192.0.2.1, 10.0.0.1", "192.0.2.1"),
            ("unknown, 192.0.2.1:4711", "192.0.2.1"),
            ("(192.0.2.1)", "192.0.2.1"),
            ("XFF:192.0.2.1", "192.0.2.1"),
            ("Client 192.0.2.1", "192.0.2.1"),
            ("by=10.0.0.1;for=192.0.2.1;proto=https", "192.0.2.1"),
            (r"for=\x22[2001:db8::1]:4711\x22", "2001:db8::1"),
            (r#"For="[2001:db8::1]""#, "2001:db8::1"),
            ("fd00::1", "fd00::1"),
        ] {
            assert_eq!(address(text), expected.parse().ok(), "{text}");
        }
        for text in [
            "unknown",
            "Chrome/120.0.0.0",
            "http://192.0.2.1",
            "localhost:80",
        ] {
            assert_eq!(address(text), None, "{text}");
        }
    }
}
