//! What each core counts, and the `stats` pages made from the sum.

mod bands;
mod curve;
mod facts;
pub mod flash;
pub mod fleet;
mod hot_keys;
pub mod latency;
mod pages;
pub mod regions;
mod tally;

use std::net::SocketAddr;
use std::sync::Arc;

pub use bands::Bands;
pub use curve::{CURVE_SCALES, CurveReport};
pub use facts::ServerFacts;
pub use hot_keys::TopKeys;
pub use latency::Latency;
pub use pages::Snapshot;
pub use tally::Tally;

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
    CmdFlushPrefix "cmd_flush_prefix",
    CmdFlushTag "cmd_flush_tag",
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
    StalledKicks "stalled_kicks",
    BufferKicks "buffer_kicks",
    ConnectionsMoved "connections_moved",
    KeysReceived "keys_received",
    KeysForwarded "keys_forwarded",
    KeysServed "keys_served",
    ShardClaims "shard_claims",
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
    EvictedNonzero "evicted_nonzero",
    EvictedEarly "evicted_early",
    Reclaimed "reclaimed",
    CrawlerReclaimed "crawler_reclaimed",
    CrawlerItemsChecked "crawler_items_checked",
    LogWatcherSkipped "log_watcher_skipped",
    LogWatcherSent "log_watcher_sent",
}

impl Counter {
    pub fn name(self) -> &'static str {
        NAMES[self as usize]
    }
}

#[derive(Debug, Clone)]
pub struct Counters([u64; NAMES.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; NAMES.len()])
    }
}

impl Counters {
    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    pub fn merge(&mut self, other: &Self) {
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
    pub index_bytes: u64,
    pub index_capacity: u64,
    pub indexes_resizing: u64,
    pub slab_bytes: u64,
    pub invalidations: u64,
    /// By the eviction policy's estimate, since the start or the last `stats reset`.
    pub hits_over_lru: i64,
    /// Shards in which what has been learnt chooses many of the victims.
    pub learning_shards: u64,
}

impl ShardGauges {
    pub fn merge(&mut self, other: Self) {
        self.items += other.items;
        self.index_bytes += other.index_bytes;
        self.index_capacity += other.index_capacity;
        self.indexes_resizing += other.indexes_resizing;
        self.slab_bytes += other.slab_bytes;
        self.invalidations += other.invalidations;
        self.hits_over_lru += other.hits_over_lru;
        self.learning_shards += other.learning_shards;
    }
}

/// One core's answer to a `stats` command.
#[derive(Debug, Clone)]
pub struct Report {
    pub tally: Tally,
    pub gauges: ShardGauges,
    pub connection_slots: usize,
    pub flash: flash::FlashReport,
    /// The rest are filled only for their own pages.
    pub connections: Vec<ConnectionReport>,
    pub prefixes: Vec<(Box<[u8]>, PrefixCounts)>,
    pub latency: Option<Box<Latency>>,
    pub top_keys: [hot_keys::KeyCounts; 2],
    pub curve: CurveReport,
    /// A tenant, a name and this core's part of the value.
    pub tenants: Vec<(Arc<str>, &'static str, u64)>,
}

impl Report {
    pub fn new(tally: Tally, gauges: ShardGauges) -> Self {
        let (connection_slots, connections, prefixes, latency, top_keys, curve, tenants) =
            Default::default();
        Self {
            tally,
            gauges,
            connection_slots,
            flash: flash::FlashReport::default(),
            connections,
            prefixes,
            latency,
            top_keys,
            curve,
            tenants,
        }
    }
}

#[derive(Debug, Clone)]
pub struct ConnectionReport {
    pub fd: i32,
    pub listener: usize,
    pub peer: Option<SocketAddr>,
    pub state: &'static str,
    pub idle_secs: u32,
}

#[derive(Debug, Clone, Default)]
pub struct PrefixCounts {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub deletes: u64,
}
