//! Requests that have exactly one reply.

use std::fmt;
use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::token::{Source, Token};
use crate::client::key::Key;
use crate::client::limits::needs_base64;
use crate::client::value::Raw;

/// A key as a server holds it, within the protocol's limits.
#[derive(Clone, Copy)]
pub struct WireKey<'a> {
    pub bytes: &'a [u8],
    pub is_base64: bool,
}

impl WireKey<'_> {
    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        match self.is_base64 {
            true => out.extend_from_slice(BASE64_STANDARD.encode(self.bytes).as_bytes()),
            false => out.extend_from_slice(self.bytes),
        }
    }
}

impl<'a> From<&'a [u8]> for WireKey<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { bytes, is_base64: needs_base64(bytes) }
    }
}

impl<'a> From<&'a Key> for WireKey<'a> {
    fn from(key: &'a Key) -> Self {
        key.as_bytes().into()
    }
}

/// An expiry as the protocol states it.
#[derive(Clone, Copy)]
pub struct Expiry(pub i64);

impl Expiry {
    pub const NEVER: Self = Self(0);

    /// Beyond 30 days the protocol wants a Unix time, in 31 bits.
    pub fn after(secs: u64, unix_now: impl FnOnce() -> u64) -> Self {
        const RELATIVE_SECS_MAX: u64 = 30 * 24 * 3600;
        match secs {
            0 => Self(-1),
            1..=RELATIVE_SECS_MAX => Self(secs as i64),
            _ => Self(unix_now().saturating_add(secs).min(i32::MAX as u64) as i64),
        }
    }

    /// By this machine's clock. `None` is never.
    pub fn of(secs: Option<u64>) -> Self {
        secs.map_or(Self::NEVER, |secs| Self::after(secs, unix_now))
    }
}

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy)]
pub enum Condition {
    Always,
    Absent,
    Token(Token),
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Always => Ok(()),
            Self::Absent => f.write_str(" ME"),
            Self::Token(token) => write!(f, " C{}", token.number),
        }
    }
}

/// Says which replies are possible.
#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    /// An `mg` that asks for the value.
    Get,
    /// The same, but the value is shed if there is a budget, and no room in it.
    GetIfRoom,
    /// An `mg` that does not.
    Look,
    Store,
    Delete,
    Count,
    Describe,
    Flush,
    Ping,
    /// From here on, any reply that fits is passed on as it is, errors too. This is a `get` of one
    /// key, or one of its kind.
    Values {
        may_shed: bool,
    },
    /// An `mg` with any flags.
    AnyGet {
        may_shed: bool,
    },
    AnyStore,
    Any,
}

impl Verb {
    #[inline]
    pub fn is_relayed(self) -> bool {
        matches!(self, Self::Values { .. } | Self::AnyGet { .. } | Self::AnyStore | Self::Any)
    }

    #[inline]
    pub fn reads_value(self) -> bool {
        matches!(self, Self::Get | Self::GetIfRoom | Self::Values { .. } | Self::AnyGet { .. })
    }

    #[inline]
    pub fn may_shed(self) -> bool {
        matches!(
            self,
            Self::GetIfRoom | Self::Values { may_shed: true } | Self::AnyGet { may_shed: true }
        )
    }
}

pub struct Command {
    pub verb: Verb,
    pub bytes: Vec<u8>,
    /// It is declined, unsent, if this connection is gone.
    pub only_on: Option<Source>,
    /// The size of a store with a condition. If that is too large, a server deletes the present
    /// item without a look at the condition.
    pub conditional_bytes: usize,
    /// It does not depend on what the node holds, so it may go to one that has missed writes.
    pub is_blind: bool,
}

impl Command {
    pub fn new(verb: Verb, bytes: Vec<u8>) -> Self {
        Self { verb, bytes, only_on: None, conditional_bytes: 0, is_blind: false }
    }

    /// Appends what [`Self::get`] sends with no further flags.
    #[inline]
    pub fn word_get(key: WireKey, out: &mut Vec<u8>) -> Verb {
        out.extend_from_slice(b"mg ");
        key.append_to(out);
        out.extend_from_slice(if key.is_base64 { b" v f t c b\r\n" } else { b" v f t c\r\n" });
        Verb::Get
    }

    /// `flags` are added to those that fill a [`Reply`](super::Reply), each after a space.
    pub fn get<'a>(key: impl Into<WireKey<'a>>, flags: impl fmt::Display) -> Self {
        Self::line(Verb::Get, "mg", key.into(), format_args!(" v f t c{flags}"))
    }

    /// Like [`Self::get`], without the value.
    pub fn look<'a>(key: impl Into<WireKey<'a>>, flags: impl fmt::Display) -> Self {
        Self::line(Verb::Look, "mg", key.into(), format_args!(" s t c{flags}"))
    }

    pub fn store<'a>(
        key: impl Into<WireKey<'a>>,
        Raw { bytes, flags }: &Raw,
        (expiry, tags): (Expiry, &[String]),
        condition: Condition,
    ) -> Self {
        let arguments =
            format_args!(" {} F{flags} T{expiry}{condition}{}", bytes.len(), tag_flag(tags));
        let only_on =
            if let Condition::Token(token) = condition { Some(token.source) } else { None };
        let key = key.into();
        let item_bytes =
            key.bytes.len() + bytes.len() + if *flags == 0 { 0 } else { size_of::<u32>() };
        let conditional_bytes = if let Condition::Always = condition { 0 } else { item_bytes };
        let line = Self::line(Verb::Store, "ms", key, arguments);
        let is_blind = matches!(condition, Condition::Always);
        Self { only_on, conditional_bytes, is_blind, ..line.with_block(bytes) }
    }

    /// It is refused if an item of this size would be, and stores nothing, since nobody has its key.
    pub fn try_size(item_bytes: usize) -> Self {
        const KEY: &[u8] = b"corecache:size-probe";
        let value = vec![0; item_bytes.saturating_sub(KEY.len())];
        let arguments = format_args!(" 0 -1 {}", value.len());
        Self::line(Verb::Store, "replace", KEY.into(), arguments).with_block(&value)
    }

    /// Unlike `ms`, it leaves the present value alone if the new one is too large.
    #[cfg(feature = "server")]
    pub fn text_add(key: &[u8], Raw { bytes, flags }: &Raw, expiry: Expiry) -> Self {
        let arguments = format_args!(" {flags} {expiry} {}", bytes.len());
        Self::line(Verb::Store, "add", key.into(), arguments).with_block(bytes)
    }

    pub fn delete<'a>(key: impl Into<WireKey<'a>>, condition: Condition) -> Self {
        let line = Self::line(Verb::Delete, "md", key.into(), format_args!("{condition}"));
        Self { is_blind: matches!(condition, Condition::Always), ..line }
    }

    /// Marks the item stale, and shortens its life.
    pub fn invalidate<'a>(key: impl Into<WireKey<'a>>, expiry: Expiry) -> Self {
        Self::line(Verb::Delete, "md", key.into(), format_args!(" I T{expiry}"))
    }

    /// The first reader of a stale item wins the duty to refresh it. This hands it to the next.
    pub fn pass_lease_on<'a>(key: impl Into<WireKey<'a>>, token: Token) -> Self {
        Self::line(Verb::Delete, "md", key.into(), format_args!(" I C{}", token.number))
    }

    /// A missing counter counts from 0, and gets `expiry`.
    pub fn count(key: &Key, delta: u64, is_down: bool, expiry: Expiry) -> Self {
        let (mode, first) = if is_down { ('D', 0) } else { ('I', delta) };
        let arguments = format_args!(" M{mode} D{delta} J{first} N{expiry} v");
        Self::line(Verb::Count, "ma", key.into(), arguments)
    }

    pub fn describe(key: &Key) -> Self {
        Self::line(Verb::Describe, "me", key.into(), format_args!(""))
    }

    /// `command` is `flush_prefix` or `flush_tag`.
    pub fn flush(command: &str, word: &[u8], reaches_fleet: bool) -> Self {
        let ending = if reaches_fleet { " cluster\r\n" } else { "\r\n" };
        let bytes = [command.as_bytes(), b" ", word, ending.as_bytes()].concat();
        Self { is_blind: true, ..Self::new(Verb::Flush, bytes) }
    }

    pub fn flush_all(delay_secs: u64) -> Self {
        let delay = if delay_secs == 0 { Expiry::NEVER } else { Expiry::of(Some(delay_secs)) };
        Self::flush("flush_all", delay.to_string().as_bytes(), false)
    }

    pub fn ping() -> Self {
        Self::new(Verb::Ping, b"mn\r\n".into())
    }

    fn with_block(mut self, block: &[u8]) -> Self {
        self.bytes.reserve(block.len() + 2);
        self.bytes.extend(block);
        self.bytes.extend(b"\r\n");
        self
    }

    fn line(verb: Verb, name: &str, key: WireKey, arguments: fmt::Arguments) -> Self {
        let mut bytes = Vec::with_capacity(key.bytes.len() + 48);
        bytes.extend(name.as_bytes());
        bytes.push(b' ');
        key.append_to(&mut bytes);
        // Writing to a `Vec` cannot fail.
        let _ = bytes.write_fmt(arguments);
        bytes.extend(if key.is_base64 { " b\r\n" } else { "\r\n" }.as_bytes());
        Self::new(verb, bytes)
    }
}

pub fn unix_now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

pub fn tag_flag(tags: &[String]) -> String {
    if tags.is_empty() { String::new() } else { format!(" G{}", tags.join(",")) }
}
