//! Plain reads, the commonest requests. All three protocols decode them in one pass into one short
//! form, which holds all that the reply to a hit needs.

use super::binary::header::Tag;
use super::event::Event;
use super::op::{Get, Op};
use super::request::{Request, Style};

/// A read that changes nothing about an item that is not stale.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Read<'a> {
    pub key: &'a [u8],
    /// The flags of a meta command.
    pub echo: &'a [u8],
    pub form: Form,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Form {
    Values { with_cas: bool, last: bool },
    Meta(MetaForm),
    Binary(Tag),
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct MetaForm {
    /// The letters of the flags that are answered, in their order, up to the first 0.
    pub answers: [u8; 6],
    pub echo_bytes: u8,
    pub quiet: bool,
    pub with_value: bool,
    pub with_cas: bool,
}

impl Form {
    #[inline(always)]
    pub fn echo_bytes(self) -> usize {
        if let Self::Meta(meta) = self { meta.echo_bytes.into() } else { 0 }
    }

    #[inline(always)]
    pub fn wants_cas(self) -> bool {
        match self {
            Self::Values { with_cas, .. } | Self::Meta(MetaForm { with_cas, .. }) => with_cas,
            Self::Binary(_) => true,
        }
    }

    /// Whether the reply tells of leases, and of the key's encoding.
    #[inline(always)]
    pub fn shows_marks(self) -> bool {
        matches!(self, Self::Meta(_))
    }
}

impl<'a> Read<'a> {
    /// The same, for the general path.
    #[inline]
    pub fn request(self) -> Request<'a> {
        let style = match self.form {
            Form::Values { with_cas, last } => Style::Values { with_cas, last },
            Form::Meta(MetaForm { quiet, with_value, .. }) => Style::Meta { quiet, with_value },
            Form::Binary(tag) => Style::Binary(tag),
        };
        let op = Op::Get(Get { leases: self.form.shows_marks(), ..Get::default() });
        Request { key: self.key, value: b"", echo: self.echo, op, style }
    }
}

/// What the general decoder yields for the same bytes.
impl<'a> From<Read<'a>> for Event<'a> {
    fn from(read: Read<'a>) -> Self {
        match read.form {
            Form::Values { with_cas, last } => Self::Get { key: read.key, with_cas, last },
            _ => Self::Request(read.request()),
        }
    }
}
