//! Cuts DER into its elements, and joins them again. A peer chooses the lengths, so none is
//! trusted.

pub const SEQUENCE: u8 = 0x30;
/// In the first byte of a length: the other bits count the bytes that follow.
const LONG_FORM: u8 = 0x80;
/// TLS has no room for a longer certificate.
const LENGTH_BYTES_MAX: usize = 3;

pub struct Element<'a> {
    pub tag: u8,
    pub content: &'a [u8],
    /// With its tag and length.
    pub whole: &'a [u8],
}

pub fn split(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut elements = Vec::new();
    while let [tag, first, rest @ ..] = bytes {
        let (length, rest) = match first.checked_sub(LONG_FORM).map(usize::from) {
            None => (usize::from(*first), rest),
            Some(count @ 1..=LENGTH_BYTES_MAX) => {
                let (digits, rest) = rest.split_at_checked(count)?;
                (digits.iter().fold(0, |sum, &digit| sum << 8 | usize::from(digit)), rest)
            }
            Some(_) => return None,
        };
        let (content, rest) = rest.split_at_checked(length)?;
        elements.push(Element { tag: *tag, content, whole: &bytes[..bytes.len() - rest.len()] });
        bytes = rest;
    }
    bytes.is_empty().then_some(elements)
}

/// The parts of the one element in `bytes`, which must have this tag.
pub fn inside(bytes: &[u8], tag: u8) -> Option<Vec<Element<'_>>> {
    match &split(bytes)?[..] {
        [only] if only.tag == tag => split(only.content),
        _ => None,
    }
}

pub fn join(elements: &[Element]) -> Vec<u8> {
    elements.iter().flat_map(|element| element.whole).copied().collect()
}

pub fn wrap(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let digits = content.len().to_be_bytes();
    let digits = &digits[content.len().leading_zeros() as usize / 8..];
    match u8::try_from(content.len()) {
        Ok(short @ ..LONG_FORM) => [&[tag, short][..], &content].concat(),
        _ => [&[tag, LONG_FORM | digits.len() as u8][..], digits, &content].concat(),
    }
}
