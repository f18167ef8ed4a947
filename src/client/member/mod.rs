//! A node as one client sees it: its connections, health, speed and counters.
//!
//! A call goes through the `line` to the `desk`, where it is queued for one of the node's `link`s.

mod breaker;
mod choice;
mod desk;
mod dialer;
mod line;
mod link;
mod mender;
mod stats;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::errand::Target;
use super::error::Error;
use super::key::Key;
use super::limits::ITEM_BYTES_SURE;
use super::standing::{Flush, Standing};
use super::wire::{Address, Command, Condition, Endpoint, Expiry, Reply, Verb};
use desk::Urge;
use line::Line;

pub use breaker::Limits;
pub use choice::{Candidate, choose};
pub use desk::{Desk, Terms, Ticket};
pub use dialer::Dialer;
pub use stats::NodeStats;

pub struct Member {
    line: Arc<Line>,
    /// Set in the gutter.
    pub ttl_secs_max: Option<u64>,
    pub is_remote: bool,
    /// The largest item that the node is known to take.
    item_bytes_taken: AtomicUsize,
}

impl Member {
    pub fn new(desk: Desk, is_remote: bool, ttl_secs_max: Option<u64>, runtime: Handle) -> Self {
        let line = Arc::new(Line { desk: desk.into(), runtime });
        let weak = Arc::downgrade(&line);
        line.desk
            .on_outage
            .get_or_init(|| Box::new(move || weak.upgrade().iter().for_each(mender::ensure)));
        Self { line, ttl_secs_max, is_remote, item_bytes_taken: ITEM_BYTES_SURE.into() }
    }

    #[inline]
    pub fn standing(&self) -> &Arc<Standing> {
        &self.line.desk.standing
    }

    pub fn address(&self) -> &Address {
        &self.standing().address
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.line.desk.dialer.endpoint
    }

    pub fn is_gutter(&self) -> bool {
        self.ttl_secs_max.is_some()
    }

    /// What an item that should stay for `secs` gets on this node. `None` is forever.
    pub fn expiry(&self, secs: Option<u64>) -> Expiry {
        Expiry::of(secs.into_iter().chain(self.ttl_secs_max).min())
    }

    #[inline]
    pub fn target(&self) -> Target {
        Target { token_offset: self.standing().token_offset, ttl_secs_max: self.ttl_secs_max }
    }

    pub fn stats(&self) -> NodeStats {
        NodeStats {
            address: self.address().to_string(),
            is_gutter: self.is_gutter(),
            is_down: self.standing().is_down.load(Relaxed),
            connections_opened: self.line.desk.dialer.connections_opened.load(Relaxed),
            missed_writes: self.standing().arrears.entries() as u64,
            read_share: self.standing().returning().map_or(1.0, |ramp| ramp.share()),
            ..self.line.desk.stats()
        }
    }

    pub fn latency(&self) -> Duration {
        self.line.desk.latency()
    }

    pub fn as_candidate(&self, now: Instant) -> Candidate {
        self.line.desk.as_candidate(self.is_remote, now)
    }

    /// Queues the command that `word` appends, unless that would take a wait or end in an error.
    #[inline]
    pub fn try_send(&self, key: &[u8], word: impl FnOnce(&mut Vec<u8>) -> Verb) -> Option<Ticket> {
        let is_well = !self.standing().arrears.is_owing();
        is_well.then(|| self.line.try_submit((key, None), word, Urge::Retreat).ok()).flatten()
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

    /// Reads without counting as a use, and leaves the lease of a stale item to the next reader.
    pub async fn peek(self: &Arc<Self>, key: &Key) -> Result<Reply, Error> {
        let item = self.send(key, Command::get(key, " u")).await?;
        if item.has_won {
            self.send(key, Command::pass_lease_on(key, item.token)).await?;
        }
        Ok(item)
    }

    /// `None` for a miss.
    pub async fn fetch(self: &Arc<Self>, key: &Key) -> Result<Option<Reply>, Error> {
        Ok(Some(self.send(key, Command::get(key, "")).await?).filter(Reply::is_hit))
    }

    pub async fn flush(self: &Arc<Self>, flush: &Flush, reaches_fleet: bool) -> Result<(), Error> {
        let result = self.call(&Key::new(""), mender::command_for(flush, reaches_fleet)).await;
        if let (Err(error), Some(bytes_max)) = (&result, self.line.desk.terms.missed_bytes_max)
            && !error.is_answer()
        {
            self.standing().arrears.note_flush(flush.clone(), bytes_max);
            mender::ensure(&self.line);
        }
        result.map(drop)
    }

    async fn call(self: &Arc<Self>, key: &Key, command: Command) -> Result<Reply, Error> {
        if !command.is_blind && self.standing().arrears.is_owing() {
            mender::ensure(&self.line);
            self.line.desk.count_rejection();
            return Err(Error::held().at(self.address()));
        }
        let ticket = self.line.submit(key.as_bytes(), &command).await?;
        let may_create = matches!(command.verb, Verb::Get | Verb::Look);
        drop(command);
        let mut attempt = Attempt { member: self, key, ticket: Some(ticket), may_create };
        let outcome = attempt.ticket.as_mut().expect("it was just made").await;
        attempt.ticket = None;
        outcome.map(|reply| Reply { is_from_gutter: self.is_gutter(), ..reply })
    }

    /// For a delete whose outcome nobody needs.
    pub fn delete_later(self: &Arc<Self>, key: &Key, condition: Condition) {
        let (member, key) = (self.clone(), key.clone());
        self.spawn(async move { drop(member.send(&key, Command::delete(&key, condition)).await) });
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.line.runtime.spawn(task);
    }

    /// The node may have missed a write of this key.
    pub fn note_missed(&self, key: &[u8]) {
        if let Some(bytes_max) = self.line.desk.terms.missed_bytes_max {
            self.standing().arrears.note_key(key, bytes_max);
            mender::ensure(&self.line);
        }
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.address())
    }
}

/// If its call is dropped, a task sees the request through, or it could leave a lease that nobody
/// holds.
struct Attempt<'a> {
    member: &'a Arc<Member>,
    key: &'a Key,
    /// Until it is answered.
    ticket: Option<Ticket>,
    may_create: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let Some(ticket) = self.ticket.take().filter(|_| self.may_create) else { return };
        let (member, key) = (self.member.clone(), self.key.clone());
        self.member.spawn(async move {
            if let Ok(reply) = ticket.await
                && reply.has_created()
            {
                member.delete_later(&key, Condition::Token(reply.token));
            }
        });
    }
}
