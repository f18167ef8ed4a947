//! What each core counts, and the `stats` pages made from the sum.

mod pages;

pub use pages::{ServerFacts, write_page};

macro_rules! counters {
    ($($variant:ident $name:literal,)*) => {
        /// A count since the start or the last `stats reset`.
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub enum Counter { $($variant,)* }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

counters! {
    TotalConnections "total_connections",
    RejectedConnections "rejected_connections",
    CmdSet "cmd_set",
    CmdFlush "cmd_flush",
    CmdMeta "cmd_meta",
    GetHits "get_hits",
    GetMisses "get_misses",
    GetExpired "get_expired",
    GetFlushed "get_flushed",
    DeleteMisses "delete_misses",
    DeleteHits "delete_hits",
    IncrMisses "incr_misses",
    IncrHits "incr_hits",
    DecrMisses "decr_misses",
    DecrHits "decr_hits",
    CasMisses "cas_misses",
    CasHits "cas_hits",
    CasBadval "cas_badval",
    TouchHits "touch_hits",
    TouchMisses "touch_misses",
    StoreTooLarge "store_too_large",
    StoreNoMemory "store_no_memory",
    AuthCmds "auth_cmds",
    AuthErrors "auth_errors",
    IdleKicks "idle_kicks",
    ListenDisabledNum "listen_disabled_num",
    SslNewSessions "ssl_new_sessions",
    SslHandshakeErrors "ssl_handshake_errors",
    SslProtoErrors "ssl_proto_errors",
    BytesRead "bytes_read",
    BytesWritten "bytes_written",
    ConnYields "conn_yields",
    SlabsMoved "slabs_moved",
    TotalItems "total_items",
    ExpiredUnfetched "expired_unfetched",
    EvictedUnfetched "evicted_unfetched",
    Evictions "evictions",
    Reclaimed "reclaimed",
}

/// One core's counts. Only that core writes them, so they are plain numbers.
#[derive(Debug, Clone)]
pub struct Counters([u64; NAMES.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; NAMES.len()])
    }
}

impl Counters {
    #[inline]
    pub fn bump(&mut self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }

    fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0)
    }
}

/// A shard's present size.
#[derive(Debug, Clone, Copy, Default)]
pub struct ShardGauges {
    pub items: u64,
    pub item_bytes: u64,
    pub index_bytes: u64,
    pub index_capacity: u64,
    pub indexes_resizing: u64,
    pub slab_bytes: u64,
}

/// One core's answer to a `stats` command.
#[derive(Debug, Clone)]
pub struct Report {
    pub counters: Counters,
    pub gauges: ShardGauges,
}
