//! A shard counts what it writes, so that pages can go where the traffic is.

/// What a shard has done since it last compared itself with the others.
#[derive(Default)]
pub struct Demand {
    pub inserted_bytes: usize,
    pub has_evicted: bool,
}
