//! Quantities as people write them: `500GiB`, `6Mbit/s`, `1h`, `20%`.

use std::time::Duration;

use bytesize::ByteSize;

use super::limits;

pub type Bytes = u64;

pub fn parse_bytes(text: &str) -> Result<Bytes, String> {
    match text.trim().parse::<ByteSize>() {
        Ok(ByteSize(size)) if size <= limits::CAPACITY_BYTES => Ok(size),
        Ok(_) => Err(format!("{text:?} is above the limit of 1 EiB")),
        Err(_) => Err(format!("{text:?} is not a size, such as 500GiB or 2TB")),
    }
}

/// Returns bits a second. The unit is required, since `6M` could mean bits or bytes.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let wrong = || format!("{text:?} is not a rate above 0, such as 6Mbit/s or 750kB/s");
    let units = [("bit/s", 1.0), ("bps", 1.0), ("b/s", 1.0), ("B/s", 8.0)];
    let (amount, bits) = units
        .iter()
        .find_map(|(unit, bits)| Some((text.trim().strip_suffix(unit)?, bits)))
        .ok_or_else(wrong)?;
    let number = amount.trim_end_matches(char::is_alphabetic);
    let scale: f64 = match amount[number.len()..].to_ascii_lowercase().as_str() {
        "" => 1.0,
        "k" => 1e3,
        "m" => 1e6,
        "g" => 1e9,
        "t" => 1e12,
        "ki" => 1024.0,
        "mi" => 1024.0 * 1024.0,
        "gi" => 1024.0 * 1024.0 * 1024.0,
        _ => return Err(wrong()),
    };
    match number.trim().parse::<f64>().map(|n| n * scale * bits) {
        Ok(rate) if (1.0..=1e18).contains(&rate) => Ok(rate.round() as u64),
        _ => Err(wrong()),
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration.as_secs_f64() <= limits::SECONDS => Ok(duration),
        Ok(_) => Err(format!("{text:?} is too long a time")),
        Err(_) => Err(format!(
            "{text:?} is not a time, such as 30ms, 90s, 1h or 7d"
        )),
    }
}

/// Returns a share from 0 to 1.
pub fn parse_percent(text: &str) -> Result<f64, String> {
    let number = text.trim().strip_suffix('%');
    match number.and_then(|number| number.trim().parse::<f64>().ok()) {
        Some(percent) if (0.0..=100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err(format!("{text:?} is not a share from 0% to 100%")),
    }
}

pub fn show_bytes(size: Bytes) -> String {
    ByteSize(size).display().iec().to_string()
}

pub fn show_rate(rate_bps: u64) -> String {
    let scales = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let rate = rate_bps as f64;
    let scale = scales.into_iter().find(|(scale, _)| rate >= *scale);
    let (scale, prefix) = scale.unwrap_or((1.0, ""));
    format!("{}{prefix}bit/s", (rate / scale * 100.0).round() / 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn human_units_are_read() {
        assert_eq!(parse_bytes("500GiB"), Ok(500 << 30));
        assert_eq!(parse_bytes(" 1.5 MB"), Ok(1_500_000));
        assert_eq!(parse_rate("6Mbit/s"), Ok(6_000_000));
        assert_eq!(parse_rate("1.5 Gbps"), Ok(1_500_000_000));
        assert_eq!(parse_rate("750kB/s"), Ok(6_000_000));
        assert_eq!(parse_duration("1h 30m"), Ok(Duration::from_mins(90)));
        assert_eq!(parse_percent("12.5%"), Ok(0.125));
        assert_eq!(show_rate(6_500_000), "6.5Mbit/s");
    }

    #[test]
    fn doubtful_quantities_are_refused() {
        for rate in ["6", "6M", "0bit/s", "-1Mbit/s", "NaNbit/s", "1e30bit/s"] {
            assert!(parse_rate(rate).is_err(), "{rate}");
        }
        for size in ["", "-1GiB", "lots", "99999999999PiB"] {
            assert!(parse_bytes(size).is_err(), "{size}");
        }
        for share in ["0.2", "101%", "-1%", "NaN%"] {
            assert!(parse_percent(share).is_err(), "{share}");
        }
        assert!(parse_duration("60").is_err());
    }
}
