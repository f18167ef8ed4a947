//! The header of a request names its command and holds what the reply repeats.

use crate::protocol::op::PutMode;

pub(super) const HEADER_BYTES: usize = 24;

/// What a reply repeats of its request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tag {
    pub(super) opcode: u8,
    pub(super) opaque: [u8; 4],
}

impl Tag {
    #[inline(always)]
    pub(super) fn of(header: &[u8; HEADER_BYTES]) -> Self {
        Self { opcode: header[1], opaque: [header[12], header[13], header[14], header[15]] }
    }

    #[inline]
    pub(super) fn command(self) -> Command {
        match self.opcode {
            0x00 | 0x09 => Command::Get { with_key: false },
            0x0c | 0x0d => Command::Get { with_key: true },
            0x01 | 0x11 => Command::Store(PutMode::Set),
            0x02 | 0x12 => Command::Store(PutMode::Add),
            0x03 | 0x13 => Command::Store(PutMode::Replace),
            0x04 | 0x14 => Command::Delete,
            0x05 | 0x15 => Command::Count { decrement: false },
            0x06 | 0x16 => Command::Count { decrement: true },
            0x07 | 0x17 => Command::Quit,
            0x08 | 0x18 => Command::Flush,
            0x0a => Command::NoOp,
            0x0b => Command::Version,
            0x0e | 0x19 => Command::Extend(PutMode::Append),
            0x0f | 0x1a => Command::Extend(PutMode::Prepend),
            0x10 => Command::Stat,
            0x1c => Command::Touch,
            0x1d | 0x1e => Command::GetAndTouch { with_key: false },
            0x23 | 0x24 => Command::GetAndTouch { with_key: true },
            0x20 => Command::ListMechanisms,
            0x21 => Command::LogIn,
            0x22 => Command::ContinueLogin,
            0x60 => Command::GetConfig,
            _ => Command::Unknown,
        }
    }

    pub fn is_touch(self) -> bool {
        self.command() == Command::Touch
    }

    /// A quiet read hides its miss, and any other quiet command its success.
    #[inline]
    pub(super) fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Command {
    Get {
        with_key: bool,
    },
    GetAndTouch {
        with_key: bool,
    },
    Touch,
    Store(PutMode),
    Extend(PutMode),
    Delete,
    Count {
        decrement: bool,
    },
    Quit,
    Flush,
    NoOp,
    Version,
    Stat,
    ListMechanisms,
    LogIn,
    ContinueLogin,
    /// ElastiCache's, which memcached does not know.
    GetConfig,
    Unknown,
}

impl Command {
    #[inline]
    pub(super) fn takes(self, extras_bytes: usize, key_bytes: usize, value_bytes: usize) -> bool {
        let shape = (extras_bytes, key_bytes, value_bytes);
        match self {
            Self::Get { .. } | Self::Delete => matches!(shape, (0, 1.., 0)),
            Self::GetAndTouch { .. } | Self::Touch => matches!(shape, (4, 1.., 0)),
            Self::Store(_) => matches!(shape, (8, 1.., _)),
            Self::Extend(_) | Self::LogIn | Self::ContinueLogin => matches!(shape, (0, 1.., _)),
            Self::Count { .. } => matches!(shape, (20, 1.., 0)),
            Self::Flush => matches!(shape, (0 | 4, 0, 0)),
            Self::Stat => matches!(shape, (0, _, 0)),
            Self::Quit | Self::NoOp | Self::Version | Self::ListMechanisms => shape == (0, 0, 0),
            Self::GetConfig | Self::Unknown => true,
        }
    }

    pub(super) fn is_sasl(self) -> bool {
        matches!(self, Self::ListMechanisms | Self::LogIn | Self::ContinueLogin)
    }
}
