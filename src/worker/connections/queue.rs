//! The ends of the list that a connection's requests form through a core's batches.

/// One run of a connection's entries in one flight.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Place {
    pub flight: u32,
    pub link: u32,
}

/// The requests that have no reply yet, oldest first.
#[derive(Default)]
pub struct Queue {
    pub len: u32,
    /// Of those that have been charged.
    pub bytes: usize,
    pub first: Place,
    pub last: Place,
}
