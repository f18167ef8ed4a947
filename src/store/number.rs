//! The number at the start of a value, which `incr` and `decr` work on.

/// A counter's digits must end within this much of its value.
pub const NUMBER_BYTES_MAX: usize = 256;
/// Stands for the part of a value that is on flash, which [`lead_bytes`] has found to be no number.
pub const NO_DIGIT: u8 = b'x';

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn ends_word(byte: &u8) -> bool {
    is_space(byte) || *byte == 0
}

/// Takes what memcached takes: space around the digits, anything after that, and a sign.
pub fn parse_like_strtoull(text: &[u8]) -> Option<u64> {
    let text = &text[text.iter().position(|byte| !is_space(byte))?..];
    let word = &text[..text.iter().position(ends_word)?];
    let (digits, is_negative) = match word {
        [b'-', digits @ ..] if digits.first() != Some(&b'+') => (digits, true),
        digits => (digits, false),
    };
    let number: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    match is_negative {
        true => Some(number.wrapping_neg()).filter(|&wrapped| wrapped <= i64::MAX as u64),
        false => Some(number),
    }
}

/// How much of a value's start can decide what number it holds, whatever is put before or behind
/// it. The rest can go to flash. `start` is all of the value, or [`NUMBER_BYTES_MAX`] of it.
pub fn lead_bytes(start: &[u8]) -> usize {
    let spaces = start.iter().take_while(|byte| is_space(byte)).count();
    let is_numeric = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'+' | b'-');
    let end = spaces + start[spaces..].iter().take_while(is_numeric).count();
    match start.get(end) {
        Some(byte) if ends_word(byte) => end + 1,
        None if end < NUMBER_BYTES_MAX => end,
        _ => spaces.min(1),
    }
}

#[test]
fn the_lead_gives_the_same_number_as_the_whole_value() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = |bytes_max| {
        let pieces: [&[u8]; 9] =
            [b"1", b"07", b" ", b"\0", b"-", b"+", b"a", &[b'0'; 120], &[b' '; 120]];
        (0..rng.usize(..bytes_max))
            .flat_map(|_| pieces[rng.usize(..9)])
            .copied()
            .collect::<Vec<_>>()
    };
    let parse = |parts: &[&[u8]]| {
        let mut all = parts.concat();
        all.resize(NUMBER_BYTES_MAX, 0);
        parse_like_strtoull(&all)
    };
    let mut numbers = 0;
    for _ in 0..100_000 {
        let (front, value, back) = (text(3), text(7), text(3));
        let lead = &value[..lead_bytes(&value[..value.len().min(NUMBER_BYTES_MAX)])];
        if lead.len() < value.len() {
            let whole = parse(&[&front, &value, &back]);
            assert_eq!(parse(&[&front, lead, &[NO_DIGIT]]), whole, "{front:?} {value:?}");
            numbers += usize::from(whole.is_some());
        }
    }
    assert!(numbers > 5000, "{numbers}");
}
