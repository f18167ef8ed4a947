//! What one phase of a run counted.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::error::{Error, Failure};

const MAX_LATENCY_NS: u64 = 24 * 3600 * 1_000_000_000;

/// In nanoseconds.
pub fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, MAX_LATENCY_NS, 3).expect("the bounds are valid constants")
}

pub struct Tally {
    /// Requests answered, well or badly. A multiget is one request.
    pub requests: u64,
    pub sets: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
    /// The errors that were writes refused for want of memory.
    pub out_of_memory: u64,
    pub first_error: Option<String>,
    /// Requests in flight when the run was given up.
    pub unanswered: u64,
    /// Requests that fell due and never found a free connection.
    pub unsent: u64,
    pub latency_ns: Histogram<u64>,
    /// How late the generator took up due requests for which a connection was free.
    pub send_lag_ns: Histogram<u64>,
    pub elapsed: Duration,
    /// The share of its time that the busiest thread spent on work rather than waiting.
    pub busy: f64,
    pub failure: Option<Failure>,
}

impl Tally {
    pub fn new() -> Self {
        Self {
            requests: 0,
            sets: 0,
            hits: 0,
            misses: 0,
            errors: 0,
            out_of_memory: 0,
            first_error: None,
            unanswered: 0,
            unsent: 0,
            latency_ns: latency_histogram(),
            send_lag_ns: latency_histogram(),
            elapsed: Duration::ZERO,
            busy: 0.0,
            failure: None,
        }
    }

    #[cold]
    pub fn count_error(&mut self, describe: impl FnOnce() -> String) {
        self.errors += 1;
        let description = describe();
        self.out_of_memory += u64::from(description.contains("SERVER_ERROR out of memory"));
        self.first_error.get_or_insert(description);
    }

    /// Adds what another thread counted over the same time.
    pub fn merge(&mut self, other: Self) {
        self.requests += other.requests;
        self.sets += other.sets;
        self.hits += other.hits;
        self.misses += other.misses;
        self.errors += other.errors;
        self.out_of_memory += other.out_of_memory;
        self.first_error = self.first_error.take().or(other.first_error);
        self.unanswered += other.unanswered;
        self.unsent += other.unsent;
        self.latency_ns += other.latency_ns;
        self.send_lag_ns += other.send_lag_ns;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.busy = self.busy.max(other.busy);
        self.failure = self.failure.take().or(other.failure);
    }

    /// Whether the server behaved. A bad reply comes first: it often says why a failure followed.
    pub fn verdict(self, server: &str) -> Result<(), Error> {
        let server = server.to_owned();
        match (self.first_error, self.failure) {
            (Some(first), failure) => Err(Error::BadReplies {
                server,
                count: self.errors,
                first: match failure {
                    Some(failure) => format!("{first}; then {failure}"),
                    None => first,
                },
            }),
            (None, Some(failure)) => Err(Error::Run { server, failure }),
            (None, None) => Ok(()),
        }
    }
}
