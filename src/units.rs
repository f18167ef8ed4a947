//! Quantities as people write and read them.

use std::time::Duration;

const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 3600);

/// Parses `10s`, `500ms`, `1m 30s`, or a bare number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    duration
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| "expected a time such as 10s or 500ms, of at most 30 days".into())
}

pub fn parse_nonzero_duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text)? {
        Duration::ZERO => Err("must be more than zero".into()),
        duration => Ok(duration),
    }
}

/// Parses `0.1` or `10%`.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse::<f64>().map(|percent| percent / 100.0),
        None => text.parse(),
    };
    share
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "expected a share from 0 to 1, or from 0% to 100%".into())
}

/// Parses `100`, `4k`, `512MB`, `2 Gi` or `1.5g`, in any case. Every unit is a power of 1,024, and a
/// bare number counts in `bare_unit_bytes`.
pub fn parse_size(text: &str, bare_unit_bytes: u64) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a size such as 512, 64k, 512MB or 1.5g";
    let text = text.trim();
    let number = text.trim_end_matches(|it: char| it.is_ascii_alphabetic());
    let unit_bytes = match &text[number.len()..] {
        "" => bare_unit_bytes,
        unit => unit_bytes(unit).ok_or(EXPECTED)?,
    };
    let number = number.trim_end();
    if !number.trim_start_matches('+').bytes().all(|it| it.is_ascii_digit() || it == b'.') {
        return Err(EXPECTED);
    }
    // Whole numbers are exact up to here.
    let bytes = number.parse::<f64>().map_err(|_| EXPECTED)? * unit_bytes as f64;
    if bytes < (1u64 << f64::MANTISSA_DIGITS) as f64 { Ok(bytes as u64) } else { Err("too large") }
}

pub fn unit_bytes(unit: &str) -> Option<u64> {
    match unit.to_ascii_lowercase().as_bytes() {
        b"b" => Some(1),
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            b"kmgt".iter().position(|it| it == prefix).map(|at| 1 << (10 * (at + 1)))
        }
        _ => None,
    }
}

/// A size under 4 GiB, where a bare number is bytes.
pub fn parse_bytes(text: &str) -> Option<u32> {
    parse_size(text, 1).ok()?.try_into().ok()
}

/// Whole nanoseconds, which a `u64` holds for centuries.
pub fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

/// About three significant digits: `0.52`, `97.1`, `153k`, `2.09M`.
pub fn brief(number: f64) -> String {
    match number {
        999_500.0.. => format!("{}M", rounded(number / 1e6)),
        999.5.. => format!("{}k", rounded(number / 1e3)),
        _ => rounded(number),
    }
}

/// Fewer decimals as the number grows: `0.52`, `97.1`, `1530`.
pub fn rounded(number: f64) -> String {
    match number {
        99.95.. => format!("{number:.0}"),
        9.995.. => format!("{number:.1}"),
        _ => format!("{number:.2}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_a_unit_or_mean_seconds() {
        assert_eq!(parse_duration("250us"), Ok(Duration::from_micros(250)));
        assert_eq!(parse_duration("1.5"), Ok(Duration::from_millis(1500)));
        for bad in ["", "-1", "nan", "inf", "soon", "31days"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in ["1536", "1536MB", "1536 mb", "1536Mi", "1.5g", " 1.5GiB ", "1.5GIB", "+1.50Gb"]
        {
            assert_eq!(parse_size(text, 1 << 20), Ok(1536 << 20), "{text}");
        }
        assert_eq!(["7B", "2kb", "1T"].map(|it| parse_size(it, 9)), [7, 2048, 1 << 40].map(Ok));
        for bad in ["", "m", "-1", "1e3", "inf", "1,5g", "1.2.3", "5 megs", "5ib", "9999999t", "."]
        {
            assert!(parse_size(bad, 1).is_err(), "{bad}");
        }
    }

    #[test]
    fn shares_are_fractions_or_percentages() {
        assert_eq!(parse_share("25%"), Ok(0.25));
        assert_eq!(parse_share("1"), Ok(1.0));
        assert!(parse_share("10").is_err());
        assert!(parse_share("nan").is_err());
    }

    #[test]
    fn brief_numbers_change_unit_where_rounding_would_add_a_digit() {
        let shown = [0.521, 97.14, 999.6, 153_200.0, 999_600.0].map(brief);
        assert_eq!(shown, ["0.52", "97.1", "1.00k", "153k", "1.00M"]);
    }
}
