//! What a client has counted of one node.

use std::time::Duration;

/// One client's counters for one node, since the node joined its pool.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct NodeStats {
    pub address: String,
    pub is_gutter: bool,
    /// It belongs only to the pool that is being [left](crate::client::Builder::migrate_from).
    pub is_previous: bool,
    /// False while its circuit breaker is open.
    pub is_available: bool,
    /// By the latest news of any fork.
    pub(crate) is_down: bool,
    /// A moving average of the latest calls. `None` before the first answer.
    pub latency: Option<Duration>,
    /// Commands that the circuit breaker let through.
    pub requests: u64,
    pub hits: u64,
    /// Reads that found nothing, or only a stale item or a lease.
    pub misses: u64,
    /// Requests that failed or were refused, timeouts included.
    pub errors: u64,
    pub timeouts: u64,
    /// Commands that failed at once, because the circuit breaker was open or the node had missed
    /// writes.
    pub rejections: u64,
    pub connections_opened: u64,
    /// Each is all the requests that had come together while the one before was sent.
    pub batches: u64,
    /// Keys and flushes that are still to be [repaired](crate::client::Builder::repair_missed_writes).
    pub missed_writes: u64,
    /// Of its keys, those whose reads it takes: 1, unless it is [ramping up](crate::client::Builder::ramp_up).
    pub read_share: f64,
}
