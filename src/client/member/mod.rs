//! A node as one client sees it: its connections, health, speed and counters.

mod breaker;
mod choice;
mod dialer;
mod link;

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::error::{Error, ErrorKind};
use super::key::Key;
use super::limits::ITEM_BYTES_SURE;
use super::wire::{Address, Command, Condition, Expiry, Reply, Verb, in_time};
use breaker::{Breaker, Pass};
use link::{Link, Outcome, Ticket};

pub use breaker::Limits;
pub use choice::{Candidate, choose};
pub use dialer::Dialer;

/// One client's counters for one node, since the node joined its pool.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct NodeStats {
    pub address: String,
    pub is_gutter: bool,
    /// False while its circuit breaker is open.
    pub is_available: bool,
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
    /// Commands that the open circuit breaker failed at once.
    pub rejections: u64,
    pub connections_opened: u64,
}

pub struct Member {
    dialer: Arc<Dialer>,
    runtime: Handle,
    /// Set in the gutter.
    ttl_secs_max: Option<u64>,
    pub is_remote: bool,
    /// The largest item that the node is known to take.
    item_bytes_taken: AtomicUsize,
    state: Mutex<State>,
}

struct State {
    breaker: Breaker,
    /// By lane, each started on first use.
    links: Vec<Option<Link>>,
    in_flight: usize,
    stats: NodeStats,
}

impl Member {
    pub fn new(
        dialer: Dialer,
        breaker: Limits,
        is_remote: bool,
        ttl_secs_max: Option<u64>,
        runtime: Handle,
    ) -> Self {
        let stats = NodeStats {
            address: dialer.endpoint.address.to_string(),
            is_gutter: ttl_secs_max.is_some(),
            ..NodeStats::default()
        };
        let (dialer, breaker) = (dialer.into(), Breaker::new(breaker));
        let state = State { breaker, links: Vec::new(), in_flight: 0, stats }.into();
        let item_bytes_taken = ITEM_BYTES_SURE.into();
        Self { dialer, runtime, ttl_secs_max, is_remote, item_bytes_taken, state }
    }

    pub fn address(&self) -> &Address {
        &self.dialer.endpoint.address
    }

    pub fn is_gutter(&self) -> bool {
        self.ttl_secs_max.is_some()
    }

    /// What an item that should stay for `secs` gets on this node. `None` is forever.
    pub fn expiry(&self, secs: Option<u64>) -> Expiry {
        Expiry::of(secs.into_iter().chain(self.ttl_secs_max).min())
    }

    pub fn stats(&self) -> NodeStats {
        let state = self.state();
        let connections_opened = self.dialer.connections_opened.load(Relaxed);
        let is_available = state.breaker.is_closed();
        NodeStats { is_available, connections_opened, ..state.stats.clone() }
    }

    pub fn as_candidate(&self, now: Instant) -> Candidate {
        let state = self.state();
        Candidate {
            is_ready: state.breaker.would_admit(now),
            is_remote: self.is_remote,
            latency: state.stats.latency.unwrap_or_default(),
            in_flight: state.in_flight,
        }
    }

    /// A conditional store that is larger than any so far has its size tried first.
    pub async fn send(self: &Arc<Self>, key: &Key, command: Command) -> Result<Reply, Error> {
        let bytes = command.conditional_bytes;
        if bytes > self.item_bytes_taken.load(Relaxed) {
            let tried = Box::pin(self.call(key, Command::try_size(bytes))).await;
            tried.map_err(|mut error| {
                error.may_have_acted = false;
                error
            })?;
            self.item_bytes_taken.fetch_max(bytes, Relaxed);
        }
        // The node may be restarting with another limit.
        let forget = |_: &Error| self.item_bytes_taken.store(ITEM_BYTES_SURE, Relaxed);
        self.call(key, command).await.inspect_err(forget)
    }

    /// `None` for a miss.
    pub async fn fetch(self: &Arc<Self>, key: &Key) -> Result<Option<Reply>, Error> {
        Ok(Some(self.send(key, Command::get(key, "")).await?).filter(Reply::is_hit))
    }

    /// Commands on one key share a connection, so that an abandoned write is not overtaken.
    async fn call(self: &Arc<Self>, key: &Key, command: Command) -> Result<Reply, Error> {
        let at_node = |error: Error| error.at(self.address());
        let lane =
            command.only_on.map_or_else(|| self.dialer.lane_of(key.as_bytes()), |it| it.lane);
        let (flight, link) = self.begin(lane, command.verb).map_err(at_node)?;
        let mut attempt = Attempt { member: self, key, flight: Some(flight), ticket: None };
        let call = async { attempt.ticket.insert(link.submit(command).await?).outcome().await };
        let outcome = in_time(self.dialer.endpoint.timeout, call).await;
        attempt.flight = None;
        self.finish(flight, &outcome);
        outcome.flatten().map_err(at_node)
    }

    /// For a delete whose outcome nobody needs.
    pub fn delete_later(self: &Arc<Self>, key: &Key, condition: Condition) {
        let (member, key) = (self.clone(), key.clone());
        self.runtime
            .spawn(async move { member.send(&key, Command::delete(&key, condition)).await });
    }

    fn begin(&self, lane: usize, verb: Verb) -> Result<(Flight, Link), Error> {
        let (started, state) = (Instant::now(), &mut *self.state());
        let pass = state.breaker.admit(started).inspect_err(|_| state.stats.rejections += 1)?;
        state.stats.requests += 1;
        state.in_flight += 1;
        state.links.resize(state.links.len().max(lane + 1), None);
        let start = || Link::start(&self.runtime, self.dialer.clone(), lane);
        Ok((Flight { pass, verb, started }, state.links[lane].get_or_insert_with(start).clone()))
    }

    fn finish(&self, Flight { pass, verb, started }: Flight, outcome: &Outcome) {
        let (now, mut state) = (Instant::now(), self.state());
        let was_closed = state.breaker.is_closed();
        state.in_flight -= 1;
        state.breaker.record(pass, outcome.as_ref().err(), now);
        let stats = &mut state.stats;
        match outcome {
            Ok(Ok(reply)) => {
                stats.latency = Some(choice::smoothed(stats.latency, now - started));
                stats.hits += u64::from(verb == Verb::Get && reply.is_hit());
                stats.misses += u64::from(verb == Verb::Get && !reply.is_hit());
            }
            Ok(Err(error)) | Err(error) => {
                stats.errors += 1;
                stats.timeouts += u64::from(error.kind() == ErrorKind::TimedOut);
            }
        }
        let has_changed = was_closed != state.breaker.is_closed();
        drop(state);
        match outcome {
            Err(error) if has_changed => log::warn!("{} is down: {error}", self.address()),
            Ok(_) if has_changed => log::info!("{} is back", self.address()),
            _ => {}
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.address())
    }
}

#[derive(Clone, Copy)]
struct Flight {
    pass: Pass,
    verb: Verb,
    started: Instant,
}

/// If its call is dropped, a task sees the request through. Otherwise callers with a deadline of
/// their own would never open the breaker, and could leave a lease that nobody holds.
struct Attempt<'a> {
    member: &'a Arc<Member>,
    key: &'a Key,
    /// Until it is finished.
    flight: Option<Flight>,
    ticket: Option<Ticket>,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let Some(flight) = self.flight else { return };
        let Some(mut ticket) = self.ticket.take() else {
            let mut state = self.member.state();
            state.in_flight -= 1;
            return state.breaker.abandon(flight.pass);
        };
        let (member, key) = (self.member.clone(), self.key.clone());
        self.member.runtime.spawn(async move {
            let left = member.dialer.endpoint.timeout.saturating_sub(flight.started.elapsed());
            let outcome = in_time(left, ticket.outcome()).await;
            member.finish(flight, &outcome);
            if let Ok(Ok(reply)) = outcome
                && reply.has_created()
            {
                member.delete_later(&key, Condition::Token(reply.token));
            }
        });
    }
}
