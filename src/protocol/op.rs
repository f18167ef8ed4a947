//! The operations that every protocol maps onto, and their outcomes.
//!
//! No item has the CAS token 0, so 0 in a `cas` or `new_cas` field means "none".

use super::time::{Deadline, Expiry};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Op {
    Get(Get),
    Put(Put),
    Delete(Delete),
    Count(Count),
    /// Describes an item and leaves no trace.
    Inspect,
    /// A write whose value was over `-I`. The old value must not outlive a failed overwrite.
    Oversized {
        remove_old: bool,
    },
}

impl Op {
    pub fn has_tags(&self) -> bool {
        matches!(
            self,
            Self::Put(Put { has_tags: true, .. }) | Self::Get(Get { has_tags: true, .. })
        )
    }
}

/// Reads an item; also `touch`, which ignores the value.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Get {
    pub touch: Option<Expiry>,
    /// On a miss, creates an empty item and wins its lease.
    pub create: Option<Expiry>,
    /// For the created item. They are among the flags that the request echoes.
    pub has_tags: bool,
    /// Wins the lease if the item expires before this.
    pub recache: Option<Expiry>,
    /// `recache` is compared with the expiry that `touch` sets.
    pub recache_after_touch: bool,
    /// The caller understands leases, and may win that of a stale item.
    pub leases: bool,
    /// The read does not count as a use of the item.
    pub unobserved: bool,
    /// The caller already has the value with this token.
    pub cas: u64,
    pub new_cas: u64,
    pub base64_key: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum PutMode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    /// Replaces only the item whose token is `cas`.
    Swap,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Put {
    pub mode: PutMode,
    pub flags: u32,
    pub expiry: Expiry,
    pub cas: u64,
    pub new_cas: u64,
    /// An append or prepend creates a missing item.
    pub create: bool,
    /// A swap with an older token stores the value, marked stale.
    pub older_cas_is_stale: bool,
    /// They are among the flags that the request echoes.
    pub has_tags: bool,
    pub base64_key: bool,
}

impl Put {
    /// It depends on nothing, and gives the item nothing but a value, flags and an expiry.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.mode == PutMode::Set && self.new_cas == 0 && !(self.has_tags | self.base64_key)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Delete {
    pub cas: Option<u64>,
    pub new_cas: u64,
    /// Keeps the item, marked stale.
    pub invalidate: bool,
    /// Keeps the item, with an empty value and these client flags.
    pub empty_with_flags: Option<u32>,
    /// For an item that is kept.
    pub expiry: Option<Expiry>,
    pub base64_key: bool,
}

/// Increments or decrements a decimal value.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Count {
    pub delta: u64,
    pub decrement: bool,
    pub cas: u64,
    pub new_cas: u64,
    /// On a miss, creates the item with `initial`.
    pub create: Option<Expiry>,
    pub initial: u64,
    pub touch: Option<Expiry>,
    pub base64_key: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Status {
    /// Found, stored, deleted or counted.
    #[default]
    Done,
    /// The key was missing, and the operation created it as asked.
    Created,
    NotFound,
    NotStored,
    CasMismatch,
    NotANumber,
    TooLarge,
    OutOfMemory,
}

/// The item fields mean something when the status is `Done` or `Created`.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Outcome {
    pub status: Status,
    pub flags: u32,
    /// Of a put that has failed, the length of its own value.
    pub value_bytes: u32,
    pub cas: u64,
    /// The result of a [`Count`], or how many tags an inspected item has.
    pub number: u64,
    /// As found, like `idle_secs` and `fetched`: before the operation changed it.
    pub deadline: Deadline,
    pub idle_secs: u32,
    pub fetched: bool,
    pub stale: bool,
    /// This caller holds the lease.
    pub won: bool,
    /// An earlier caller holds the lease.
    pub already_won: bool,
    pub base64_key: bool,
    pub size_class: u8,
    pub stored_bytes: u32,
}

impl Outcome {
    pub fn succeeded(&self) -> bool {
        matches!(self.status, Status::Done | Status::Created)
    }
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Self {
        Self { status, ..Self::default() }
    }
}
