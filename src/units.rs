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

/// Parses a byte count: `100`, `4k` or `1m`, in powers of 1,024.
pub fn parse_bytes(text: &str) -> Option<u32> {
    let (digits, unit) = if let Some(digits) = text.strip_suffix(['k', 'K']) {
        (digits, 1 << 10)
    } else if let Some(digits) = text.strip_suffix(['m', 'M']) {
        (digits, 1 << 20)
    } else {
        (text, 1)
    };
    digits.parse::<u32>().ok()?.checked_mul(unit)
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
