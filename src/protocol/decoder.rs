//! One connection's input, in whichever protocol it speaks.

use super::event::Event;
use super::limits::KeyBuffer;
use super::read::Read;
use super::request::{Request, Unfinished};
use super::{binary, text};
use crate::config::Protocols;

/// The ways in which a connection may log in.
#[derive(Debug, Clone, Copy, Default)]
pub struct Logins {
    pub text: bool,
    pub sasl: bool,
}

/// Turns input into events. However the input is split, the events are the same.
///
/// While it is locked, it yields nothing that reads or changes the cache.
#[derive(Debug, Default)]
pub struct Decoder {
    dialect: Dialect,
    logins: Logins,
    is_locked: bool,
}

#[derive(Debug, Default)]
enum Dialect {
    #[default]
    Undecided,
    Text(text::Decoder),
    Binary(binary::Decoder),
}

impl Decoder {
    pub fn new(protocols: Protocols, logins: Logins) -> Self {
        let dialect = match protocols {
            Protocols::Both => Dialect::Undecided,
            Protocols::Text => Dialect::Text(text::Decoder::default()),
            Protocols::Binary => Dialect::Binary(binary::Decoder::default()),
        };
        Self { dialect, logins, is_locked: logins.text || logins.sasl }
    }

    /// The verdict on an [`Event::Login`].
    pub fn set_logged_in(&mut self, is_logged_in: bool) {
        self.is_locked = !is_logged_in;
    }

    /// A quicker way to a plain read, with the bytes used. After `None`, [`Self::decode`] takes over.
    #[inline(always)]
    pub fn decode_read<'a>(&mut self, input: &'a [u8]) -> Option<(usize, Read<'a>)> {
        match &mut self.dialect {
            _ if self.is_locked => None,
            Dialect::Text(decoder) => decoder.decode_read(input),
            Dialect::Binary(decoder) => decoder.decode_read(input),
            Dialect::Undecided => None,
        }
    }

    /// The same for a whole plain set.
    #[inline(always)]
    pub fn decode_set<'a>(
        &self,
        input: &'a [u8],
        item_bytes_max: usize,
    ) -> Option<(usize, Request<'a>)> {
        match &self.dialect {
            Dialect::Text(decoder) if !self.is_locked => decoder.decode_set(input, item_bytes_max),
            _ => None,
        }
    }

    /// After [`Event::Incomplete`]: the write that `input` starts with, if only its value is missing.
    pub fn unfinished_write<'a>(
        &self,
        input: &'a [u8],
        scratch: &'a mut KeyBuffer,
    ) -> Option<Unfinished<'a>> {
        match &self.dialect {
            _ if self.is_locked => None,
            Dialect::Text(decoder) => decoder.unfinished_write(input, scratch),
            Dialect::Binary(_) => binary::unfinished_write(input),
            Dialect::Undecided => None,
        }
    }

    /// Gives up the rest of a `get`'s key list, and returns its length.
    pub fn skip_gets(&mut self) -> usize {
        match &mut self.dialect {
            Dialect::Text(decoder) => decoder.skip_gets(),
            _ => 0,
        }
    }

    /// Decodes one event, and says how many bytes of `input` it used up.
    #[inline]
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        scratch: &'a mut KeyBuffer,
        item_bytes_max: usize,
    ) -> (usize, Event<'a>) {
        match &mut self.dialect {
            Dialect::Text(decoder) if !self.is_locked => {
                decoder.decode(input, scratch, item_bytes_max)
            }
            Dialect::Text(_) => text::login::decode(input, self.logins.text),
            Dialect::Binary(decoder) => {
                let access = binary::Access { sasl: self.logins.sasl, is_locked: self.is_locked };
                decoder.decode(input, scratch, item_bytes_max, access)
            }
            Dialect::Undecided => {
                self.dialect = match input.first() {
                    None => return (0, Event::Incomplete { bytes_needed: 1 }),
                    Some(&binary::REQUEST_MAGIC) => Dialect::Binary(binary::Decoder::default()),
                    Some(_) => Dialect::Text(text::Decoder::default()),
                };
                (0, Event::Skipped)
            }
        }
    }
}
