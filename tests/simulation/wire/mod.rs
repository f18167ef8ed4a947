//! Operations as bytes and replies as outcomes, written apart from the server's own code.

pub mod binary;
pub mod text;

use std::collections::VecDeque;

use fastrand::Rng;

use crate::history::{Action, Op, OpId, Outcome};
use crate::scenario::{Key, Scenario};

/// What a command is answered with.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Form {
    /// A `VALUE` block, or nothing.
    Value,
    Line,
    NoReply,
    Meta {
        is_quiet: bool,
    },
    Binary {
        is_quiet: bool,
    },
    /// This line, which says nothing more about the operation.
    Fixed(&'static str),
}

/// One client's commands on their way out.
pub struct Encoder<'a> {
    pub rng: &'a mut Rng,
    pub scenario: &'a Scenario,
    pub out: &'a mut Vec<u8>,
    pub expected: &'a mut VecDeque<(OpId, Form)>,
}

#[derive(Default)]
pub struct Reply {
    pub bytes: usize,
    pub outcome: Option<Outcome>,
    pub token: Option<u64>,
}

impl Form {
    /// What it means if the server says nothing. `None` if it must say something.
    pub fn silence(self, op: &Op) -> Option<Reply> {
        let outcome = match (self, op.action) {
            (Self::NoReply, _) => None,
            (Self::Meta { is_quiet: false } | Self::Binary { is_quiet: false }, _)
            | (Self::Line | Self::Fixed(_), _) => return None,
            (_, Action::Get | Action::GetAndTouch(_) | Action::Touch(_)) => Some(Outcome::Failed),
            _ => Some(Outcome::Done),
        };
        Some(Reply { outcome, ..Reply::default() })
    }

    /// `None` while `input` is too short to tell. Panics on a reply that is out of turn.
    pub fn parse(self, id: OpId, op: &Op, key: &Key, input: &[u8]) -> Option<Reply> {
        match self {
            Self::NoReply => self.silence(op),
            Self::Binary { .. } => binary::parse(self, id, op, key, input),
            _ => text::parse(self, id, op, key, input),
        }
    }
}
