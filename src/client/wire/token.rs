//! A CAS token is kept together with the connection that it came from.

/// A CAS token. A memcached that restarts hands out the same numbers again, so a store may
/// use one only on the connection that it came from. A mistaken delete only forgets an item.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Token {
    pub number: u64,
    pub source: Source,
}

/// One connection among all that a client has had to one node.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Source {
    pub lane: usize,
    pub generation: u64,
}
