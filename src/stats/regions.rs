//! What a node tells of its regions.

#[derive(Debug, Clone, Default)]
pub struct RegionsReport {
    pub region: String,
    pub own: Sending,
    pub backlog_bytes: u64,
    pub values_withheld: u64,
    pub others: Vec<(String, Hearing)>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Sending {
    pub is_connected: bool,
    /// The age of the oldest change that may not have reached the bus.
    pub lag_millis: u64,
    pub changes: u64,
    pub collapses: u64,
    pub repeat_bytes: u64,
}

/// Of one other region.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hearing {
    pub is_connected: bool,
    /// All of its older changes have been applied here.
    pub lag_millis: u64,
    pub nodes: u64,
    pub silent_nodes: u64,
    /// Messages that wait in its bus.
    pub backlog: u64,
    pub changes: u64,
    /// Of all replicated keys, since something may have been missed.
    pub flushes: u64,
}
