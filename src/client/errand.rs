//! A request that the client carries for someone else, as it does for the proxy.
//!
//! The sender says what the request does, and words it. The client chooses the nodes.

use super::wire::{Command, Reply, Verb};

pub trait Errand: Sync {
    /// As the nodes hold it.
    fn key(&self) -> &[u8];

    fn effect(&self) -> Effect;

    /// Appends one command that has exactly one reply.
    fn word(&self, target: Target, out: &mut Vec<u8>) -> Verb;

    /// The same for a replica, which must repeat what was [decided](Effect::Decide) whatever it holds.
    fn word_echo(&self, out: &mut Vec<u8>) -> Verb;

    /// The whole item that it stores, if it succeeds.
    fn item(&self) -> Option<Item<'_>>;

    /// Whether this reply to a write says that the key is not there.
    fn finds_nothing(&self, reply: &Reply) -> bool;
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Effect {
    /// A read that any owner can answer.
    Look,
    /// A read for a CAS token or a lease, which are good only on the node that decides.
    Claim {
        may_create: bool,
    },
    /// Of a whole item, whatever is there.
    Store,
    Delete,
    /// A write that depends on what is there.
    Decide(Echo),
}

/// What the other replicas do after one has decided.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Echo {
    Store,
    Touch,
    /// The new value is not known here, and could reach them out of order.
    Forget,
    Delete,
}

impl Effect {
    #[inline]
    pub fn is_write(self) -> bool {
        !matches!(self, Self::Look | Self::Claim { .. })
    }
}

/// How a command must be changed for one node.
#[derive(Clone, Copy, Default)]
pub struct Target {
    /// A relayed CAS token is this much higher than the node's.
    pub token_offset: u64,
    pub ttl_secs_max: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub value: &'a [u8],
    pub flags: u32,
    /// As the protocol states it.
    pub expiry: i64,
}

/// A command that `is_blind` does not depend on what the node holds.
pub fn command(is_blind: bool, word: impl FnOnce(&mut Vec<u8>) -> Verb) -> Command {
    let mut bytes = Vec::new();
    let verb = word(&mut bytes);
    Command { is_blind, ..Command::new(verb, bytes) }
}
