//! What a node needs of a region's log. Errors are causes for a line in the log.

use bytes::Bytes;
use futures_util::Stream;

/// On a server's steady clock, or on a bus's wall clock.
pub type Micros = i64;
pub const SECOND: Micros = 1_000_000;

/// Each call ends within a few seconds.
pub trait Bus {
    type Deliveries: Stream<Item = Result<Delivery, String>> + Unpin;

    fn message_bytes_max(&self) -> usize;

    /// It creates the stream if there is none. After an error the message may have been stored.
    async fn publish(&self, origin: u64, message: Bytes) -> Result<(), String>;

    /// `None` if there is no stream.
    async fn describe(&self) -> Result<Option<Extent>, String>;

    /// Of the last message of each origin, at least the header. The stream must be there.
    async fn roster(&self) -> Result<Vec<Delivery>, String>;

    /// The bus's own time, at some moment of the call.
    async fn clock(&self) -> Result<Micros, String>;

    /// A start that is out of range may silently become another.
    async fn read(&self, start: Start) -> Result<Self::Deliveries, String>;
}

/// What a stream holds. It is empty if `first` is beyond `last`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Extent {
    pub created: Micros,
    /// At least 1.
    pub first: u64,
    pub last: u64,
    pub first_stamp: Micros,
    pub last_stamp: Micros,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Start {
    At(u64),
    Since(Micros),
}

#[derive(Clone)]
pub struct Delivery {
    pub sequence: u64,
    /// When the bus stored it.
    pub stamp: Micros,
    /// How many came after it.
    pub pending: u64,
    pub payload: Bytes,
}
