//! A request is an operation on one key, in the same form for every protocol.

use super::binary::header::Tag;
use super::op::Op;

/// An operation on one key, and how to word its outcome.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// The flags of a meta command, which the reply answers in their order.
    pub echo: &'a [u8],
    pub op: Op,
    pub style: Style,
}

/// A write whose value has not all arrived.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unfinished<'a> {
    /// With an empty value.
    pub request: Request<'a>,
    pub value_at: usize,
    pub value_bytes: usize,
    /// What must follow the value, and the reply if it does not.
    pub end: &'static [u8],
    pub bad_end_reply: &'static [u8],
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    /// `VALUE` blocks, with `END` after the last key.
    Values {
        with_cas: bool,
        last: bool,
    },
    /// One line, such as `STORED`.
    Line {
        noreply: bool,
    },
    Meta {
        quiet: bool,
        with_value: bool,
    },
    Binary(Tag),
}

impl Style {
    /// For a read: whether it is a `touch`, whose reply has no value.
    #[inline]
    pub fn is_touch(self) -> bool {
        match self {
            Self::Line { .. } => true,
            Self::Binary(tag) => tag.is_touch(),
            Self::Values { .. } | Self::Meta { .. } => false,
        }
    }
}
