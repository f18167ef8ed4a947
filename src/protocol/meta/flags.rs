//! The flags of a meta command. As in memcached, every command accepts them all.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use crate::protocol::invalidation::Tags;
use crate::protocol::limits::{KEY_BYTES_MAX, KeyBuffer};
use crate::protocol::line::BAD_FORMAT;
use crate::protocol::time::Expiry;
use crate::protocol::words::{Words, signed, unsigned};

pub type Error = &'static [u8];

/// memcached allows 20 words a line, of which the command and the key are two.
const FLAGS_MAX: usize = 18;
/// With its `O`.
const OPAQUE_BYTES_MAX: usize = 32;

const TOO_MANY: Error = b"CLIENT_ERROR options flags are too long\r\n";
const DUPLICATE: Error = b"CLIENT_ERROR duplicate flag\r\n";
pub const UNKNOWN: Error = b"CLIENT_ERROR invalid flag\r\n";
const BAD_KEY: Error = b"CLIENT_ERROR error decoding key\r\n";
const BAD_TOKEN: Error = b"CLIENT_ERROR bad token in command line format\r\n";
const BAD_TAGS: Error = b"CLIENT_ERROR expected 1 to 8 tags of 1 to 250 bytes, between commas\r\n";
const BAD_INITIAL: Error = b"CLIENT_ERROR invalid numeric initial value\r\n";
const BAD_DELTA: Error = b"CLIENT_ERROR invalid numeric delta value\r\n";

pub const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

#[derive(Default)]
pub struct Flags {
    /// One bit for each letter.
    seen: u64,
    pub ttl: Option<Expiry>,
    pub create: Option<Expiry>,
    pub recache: Option<Expiry>,
    pub recache_after_ttl: bool,
    ttl_after_create: bool,
    pub client_flags: u32,
    pub cas: Option<u64>,
    pub new_cas: u64,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: Option<u64>,
    pub opaque_too_long: bool,
    pub decoded_key_bytes: Option<usize>,
}

impl Flags {
    /// A base64 key is decoded into `key_buffer`.
    #[inline]
    pub fn parse(key: &[u8], words: Words, key_buffer: &mut KeyBuffer) -> Result<Self, Error> {
        if key.len() > KEY_BYTES_MAX {
            return Err(BAD_FORMAT);
        }
        if words.rest().len() > 2 * FLAGS_MAX && words.clone().count() > FLAGS_MAX {
            return Err(TOO_MANY);
        }
        let mut flags = Self::default();
        // An unknown or repeated flag outranks a bad argument, and of those the last is reported.
        let mut bad_argument = None;
        for word in words {
            let (letter, argument) = (word[0], &word[1..]);
            if !letter.is_ascii_alphabetic() {
                return Err(UNKNOWN);
            }
            if flags.has(letter) {
                return Err(DUPLICATE);
            }
            flags.seen |= bit(letter);
            let (parsed, error) = match letter {
                b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x' => {
                    continue;
                }
                b'I' | b'L' | b'P' => continue,
                b'b' => {
                    flags.decoded_key_bytes = decode_key(key, key_buffer);
                    (flags.decoded_key_bytes.map(drop), BAD_KEY)
                }
                b'F' => {
                    let parsed = unsigned(argument).map(|number| flags.client_flags = number);
                    (parsed, bad_argument.unwrap_or(BAD_FORMAT))
                }
                b'G' => (Tags::is_list(argument).then_some(()), BAD_TAGS),
                b'J' => (unsigned(argument).map(|number| flags.initial = number), BAD_INITIAL),
                b'D' => (unsigned(argument).map(|number| flags.delta = Some(number)), BAD_DELTA),
                b'C' | b'E' | b'M' | b'N' | b'O' | b'R' | b'T' => {
                    (flags.set(letter, argument), BAD_TOKEN)
                }
                _ => return Err(UNKNOWN),
            };
            if parsed.is_none() {
                bad_argument = Some(error);
            }
        }
        bad_argument.map_or(Ok(flags), Err)
    }

    fn set(&mut self, letter: u8, argument: &[u8]) -> Option<()> {
        match letter {
            b'C' => self.cas = Some(unsigned(argument)?),
            b'E' => self.new_cas = unsigned(argument)?,
            b'M' => self.mode = Some(argument.first().copied().unwrap_or(b' ')),
            b'N' => self.create = Some(expiry(argument)?),
            b'O' => self.opaque_too_long = argument.len() >= OPAQUE_BYTES_MAX,
            b'R' => {
                self.recache = Some(expiry(argument)?);
                self.recache_after_ttl = self.ttl.is_some();
            }
            _ => {
                self.ttl = Some(expiry(argument)?);
                self.ttl_after_create = self.create.is_some();
            }
        }
        Some(())
    }

    pub fn has(&self, letter: u8) -> bool {
        self.seen & bit(letter) != 0
    }

    /// Flags act in order, so of `N` and `T` the later sets the expiry of a created item.
    pub fn created_expiry(&self) -> Option<Expiry> {
        if self.ttl_after_create { self.ttl } else { self.create }
    }
}

fn bit(letter: u8) -> u64 {
    1 << (letter - b'A')
}

pub fn expiry(argument: &[u8]) -> Option<Expiry> {
    signed::<i32>(argument).map(|number| Expiry::from_wire(number.into()))
}

/// A word that starts with anything else makes the line malformed, rather than the flag invalid.
pub fn are_well_formed(mut words: Words) -> bool {
    words.all(|word| matches!(word[0], b'A'..=b'z' | b'0'..=b'9'))
}

pub fn decode_key(key: &[u8], key_buffer: &mut KeyBuffer) -> Option<usize> {
    BASE64.decode_slice(key, key_buffer).ok().filter(|&len| len > 0)
}
