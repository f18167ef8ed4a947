//! Splitting a command line into words, and reading and writing their numbers.

/// The words of a line. Only the space separates them, as in memcached.
#[derive(Clone)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Words<'a> {
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn ends_with_noreply(&self) -> bool {
        let end = self.0.iter().rposition(|&byte| byte != b' ').map_or(0, |at| at + 1);
        let before = self.0[..end].strip_suffix(b"noreply");
        before.is_some_and(|before| matches!(before.last(), None | Some(b' ')))
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let text = &self.0[start..];
        let (word, rest) = text.split_at(find(b' ', text).unwrap_or(text.len()));
        self.0 = rest;
        Some(word)
    }
}

/// Like `memchr`, whose call costs more than the search of a short word.
#[inline(always)]
pub fn find(needle: u8, haystack: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    const INLINE_BLOCKS: usize = 6;
    let (blocks, _) = haystack.as_chunks::<8>();
    let mut at = 0;
    for block in blocks.iter().take(INLINE_BLOCKS) {
        let differences = u64::from_le_bytes(*block) ^ (ONES * u64::from(needle));
        let zeros = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        if zeros != 0 {
            return Some(at + zeros.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    let rest = &haystack[at..];
    let found = match rest.len() {
        ..8 => rest.iter().position(|&byte| byte == needle),
        _ => memchr::memchr(needle, rest),
    };
    found.map(|offset| at + offset)
}

/// Decimal digits and nothing else.
#[inline]
pub fn unsigned<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    if word.is_empty() {
        return None;
    }
    let number = word.iter().try_fold(0u64, |sum, byte| {
        let digit = byte.checked_sub(b'0').filter(|&digit| digit < 10)?;
        sum.checked_mul(10)?.checked_add(u64::from(digit))
    })?;
    T::try_from(number).ok()
}

/// Decimal digits after an optional minus.
#[inline]
pub fn signed<T: TryFrom<i64>>(word: &[u8]) -> Option<T> {
    let number = match word {
        b"-" => 0,
        [b'-', digits @ ..] => -unsigned::<i64>(digits)?,
        digits => unsigned(digits)?,
    };
    T::try_from(number).ok()
}

#[inline]
pub fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// For numbers that are mostly small: a copy of fixed size needs no call.
#[inline(always)]
pub fn push_short(out: &mut Vec<u8>, number: u32) {
    let digit = |place: u32| b'0' + (number / place % 10) as u8;
    match number {
        ..10 => out.push(digit(1)),
        10..100 => out.extend_from_slice(&[digit(10), digit(1)]),
        100..1000 => out.extend_from_slice(&[digit(100), digit(10), digit(1)]),
        _ => push_number(out, number),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn find_agrees_with_a_plain_search() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: Vec<u8> = (0..rng.usize(..90)).map(|_| rng.u8(..)).collect();
            let needle = rng.u8(..);
            assert_eq!(find(needle, &text), text.iter().position(|&byte| byte == needle));
        }
    }

    #[test]
    fn numbers_are_whole_and_in_range() {
        assert_eq!(unsigned(b"18446744073709551615"), Some(u64::MAX));
        assert_eq!(unsigned::<u64>(b"18446744073709551616"), None);
        assert_eq!(unsigned::<u32>(b"4294967296"), None);
        assert_eq!(unsigned::<u32>(b"0.2"), None);
        assert_eq!(signed(b"-2147483648"), Some(i32::MIN));
        assert_eq!(signed::<i32>(b"2147483648"), None);
    }

    #[test]
    fn noreply_is_a_whole_last_word() {
        assert!(Words(b"k noreply  ").ends_with_noreply());
        assert!(!Words(b"knoreply").ends_with_noreply());
        assert!(!Words(b"noreply k").ends_with_noreply());
    }
}
