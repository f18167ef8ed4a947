//! What the clients asked, what they were told, and when.

use crate::value::Content;

/// An index into the history. A client's operations have rising ones.
pub type OpId = u32;
/// A name, which is a key of its own in each space.
pub type KeyId = usize;

/// Items carry the tags below this number. It is more than one item may have.
pub const TAGS: u32 = 10;
/// A bit for each tag.
pub type Tags = u16;

/// A point of virtual time.
#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub struct Moment {
    pub step: u32,
    /// Server time.
    pub secs: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub enum Ttl {
    Never,
    Secs(u32),
    Unix(u32),
}

impl Ttl {
    pub fn on_wire(self) -> u32 {
        match self {
            Self::Never => 0,
            Self::Secs(number) | Self::Unix(number) => number,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    /// The token came with the content of this hash.
    Cas {
        token: u64,
        hash: u64,
    },
}

/// The items that a flush removes.
#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub enum Scope {
    All,
    /// So many bytes of the operation's key.
    Prefix(usize),
    Tag(u32),
}

impl Scope {
    /// For an item under a key that the flush reaches.
    pub fn covers(self, tags: Tags) -> bool {
        match self {
            Self::All | Self::Prefix(_) => true,
            Self::Tag(tag) => tag < TAGS && tags >> tag & 1 != 0,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub enum Action {
    Get,
    GetAndTouch(Ttl),
    Touch(Ttl),
    Put(Mode, Content, Ttl),
    Incr(u64),
    Delete,
    /// It joins the history of every key that it reaches.
    Flush(Scope),
}

#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub enum Outcome {
    Done,
    Value(Content),
    /// Not found, or not stored.
    Failed,
    CasMismatch,
    OutOfMemory,
}

#[derive(Debug, Clone, Copy, Hash)]
pub struct Op {
    pub client: usize,
    pub key: KeyId,
    pub action: Action,
    /// Only a put has any.
    pub tags: Tags,
    /// Unknown with `noreply`, or if the reply was lost.
    pub outcome: Option<Outcome>,
    /// It had no effect before this. Absent if the server never got all of it.
    pub start: Option<Moment>,
    /// It had taken effect by then.
    pub end: Option<Moment>,
}

impl Op {
    pub fn new(client: usize, key: KeyId, action: Action) -> Self {
        Self { client, key, action, tags: 0, outcome: None, start: None, end: None }
    }

    /// Whether it says anything about the cache.
    pub fn matters(&self) -> bool {
        self.start.is_some() && (self.action != Action::Get || self.outcome.is_some())
    }

    pub fn started(&self) -> Moment {
        self.start.expect("the operation matters")
    }

    pub fn ended(&self) -> Moment {
        self.end.expect("every connection has closed")
    }
}
