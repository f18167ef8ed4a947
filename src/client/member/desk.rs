//! Where a node's callers and its links meet: the calls to send, the breaker and the counters.
//!
//! All of it is under one lock, which a caller takes once, and a link once for each batch.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, oneshot};

use super::breaker::{Breaker, Limits, Pass};
use super::choice::{self, Candidate};
use super::dialer::Dialer;
use super::stats::NodeStats;
use crate::client::error::{Error, ErrorKind};
use crate::client::standing::{self, Pace, Standing};
use crate::client::wire::{Budget, Reply, Source, Status, Verb};

/// Of one lane. Further calls wait for room, within their timeout.
const QUEUED_MAX: usize = 4096;
const QUEUED_BYTES_MAX: usize = 1 << 20;

/// What all members of one thread's pool go by.
#[derive(Clone)]
pub struct Terms {
    pub breaker: Limits,
    /// A call times out only if the node sends nothing, however many are ahead of it.
    pub is_patient: bool,
    pub missed_bytes_max: Option<usize>,
    /// For a node that returns.
    pub pace: Option<Pace>,
    pub budget: Option<Arc<Budget>>,
}

pub struct Call {
    pub verb: Verb,
    pub started: Instant,
    bytes: usize,
    /// It is good only on the present connection.
    is_bound: bool,
    pass: Pass,
    /// Until it has timed out.
    caller: Option<oneshot::Sender<Result<Reply, Error>>>,
}

impl Call {
    pub fn is_awaited(&self) -> bool {
        self.caller.is_some()
    }

    /// The call that is to fail. This one stays for its reply to be skipped.
    pub fn give_up(&mut self) -> Self {
        Self { caller: self.caller.take(), ..*self }
    }

    #[inline]
    fn end(self, outcome: Result<Reply, Error>) {
        if let Some(caller) = self.caller {
            let _ = caller.send(outcome);
        }
    }
}

/// Its call is carried out and counted whether or not it is kept.
pub struct Ticket(oneshot::Receiver<Result<Reply, Error>>, Option<Arc<standing::Pass>>);

impl Ticket {
    #[inline]
    pub fn holding(mut self, pass: Option<Arc<standing::Pass>>) -> Self {
        self.1 = pass;
        self
    }
}

impl Future for Ticket {
    type Output = Result<Reply, Error>;

    #[inline]
    fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        let stopped =
            |_| Err(Error::unavailable("the client's runtime has stopped").after_sending());
        std::pin::Pin::new(&mut self.0).poll(cx).map(|it| it.unwrap_or_else(stopped))
    }
}

/// What a call does at an open breaker.
#[derive(Clone, Copy, PartialEq)]
pub enum Urge {
    Retreat,
    Fail,
    Probe,
}

pub enum Rejection {
    NotNow,
    Failed(Error),
}

pub struct Desk {
    pub dialer: Dialer,
    pub standing: Arc<Standing>,
    pub terms: Terms,
    pub has_room: Notify,
    /// Starts the mender.
    pub on_outage: OnceLock<Box<dyn Fn() + Send + Sync>>,
    state: Mutex<State>,
}

struct State {
    breaker: Breaker,
    /// By lane. Each has a link from its first use on.
    queues: Vec<Option<Queue>>,
    in_flight: usize,
    stats: NodeStats,
    /// A call has failed since the last answer.
    has_failed: bool,
    is_closed: bool,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    calls: Vec<Call>,
    link: Option<Waker>,
    /// How many connections the lane has lost.
    generation: u64,
}

impl Queue {
    #[inline]
    fn is_full(&self) -> bool {
        self.calls.len() >= QUEUED_MAX || self.bytes.len() >= QUEUED_BYTES_MAX
    }
}

impl State {
    fn queue(&mut self, lane: usize) -> &mut Queue {
        self.queues[lane].get_or_insert_default()
    }
}

impl Desk {
    pub fn new(dialer: Dialer, standing: Arc<Standing>, terms: Terms) -> Self {
        let (queues, in_flight, stats, has_failed, is_closed) = Default::default();
        let breaker = Breaker::new(terms.breaker);
        let state = State { breaker, queues, in_flight, stats, has_failed, is_closed }.into();
        Self { dialer, standing, terms, has_room: Notify::new(), on_outage: OnceLock::new(), state }
    }

    /// If so, no caller has to wait for a node that is down, since the mender probes it.
    #[inline]
    pub fn has_mender(&self) -> bool {
        self.terms.missed_bytes_max.is_some()
    }

    /// `word` appends the command. Also returns whether the lane is new, and so needs a link.
    #[inline]
    pub fn enqueue(
        &self,
        (lane, only_on): (usize, Option<Source>),
        word: impl FnOnce(&mut Vec<u8>) -> Verb,
        urge: Urge,
    ) -> (Result<Ticket, Rejection>, bool) {
        let mut guard = self.state();
        let State { breaker, queues, in_flight, stats, .. } = &mut *guard;
        if queues.len() <= lane {
            queues.resize_with(lane + 1, || None);
        }
        let is_new = queues[lane].is_none();
        let queue = queues[lane].get_or_insert_default();
        // Another thread's mender has found the node back.
        if !breaker.is_closed() && self.has_mender() && !self.standing.is_down.load(Relaxed) {
            breaker.close();
        }
        if queue.is_full() || urge == Urge::Retreat && !breaker.is_closed() {
            return (Err(Rejection::NotNow), is_new);
        }
        // Where no call has a deadline of its own, the clock is read once for a batch.
        let oldest = queue.calls.first().filter(|_| self.terms.is_patient && breaker.is_closed());
        let started = oldest.map_or_else(Instant::now, |it| it.started);
        let pass = match breaker.admit(started, urge == Urge::Probe) {
            Ok(pass) => pass,
            Err(error) => {
                stats.rejections += 1;
                return (Err(Rejection::Failed(error.at(&self.standing.address))), is_new);
            }
        };
        let (caller, ticket) = oneshot::channel();
        stats.requests += 1;
        if only_on.is_some_and(|it| it.generation != queue.generation) {
            breaker.abandon(pass);
            let _ = caller.send(Ok(declined()));
            return (Ok(Ticket(ticket, None)), is_new);
        }
        let bytes_before = queue.bytes.len();
        let verb = word(&mut queue.bytes);
        let (bytes, is_bound) = (queue.bytes.len() - bytes_before, only_on.is_some());
        queue.calls.push(Call { verb, started, bytes, is_bound, pass, caller: Some(caller) });
        *in_flight += 1;
        let link = queue.link.take();
        drop(guard);
        link.into_iter().for_each(Waker::wake);
        (Ok(Ticket(ticket, None)), is_new)
    }

    /// The lane's next connection, once there are calls for it. `None` if none will come.
    pub fn poll_wanted(&self, lane: usize, cx: &Context) -> Poll<Option<Source>> {
        let mut state = self.state();
        let (is_closed, queue) = (state.is_closed, state.queue(lane));
        if queue.calls.is_empty() && !is_closed {
            queue.link = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(queue.calls.first().map(|_| Source { lane, generation: queue.generation }))
    }

    /// Swaps the empty `bytes` for those of the queued calls. Ready with false if none will come.
    pub fn poll_take(
        &self,
        lane: usize,
        (bytes, calls): (&mut Vec<u8>, &mut VecDeque<Call>),
        cx: &Context,
    ) -> Poll<bool> {
        let mut state = self.state();
        let (is_closed, queue) = (state.is_closed, state.queue(lane));
        if queue.calls.is_empty() {
            queue.link.get_or_insert_with(|| cx.waker().clone());
            return if is_closed { Poll::Ready(false) } else { Poll::Pending };
        }
        let was_full = queue.is_full();
        std::mem::swap(bytes, &mut queue.bytes);
        calls.extend(queue.calls.drain(..));
        state.stats.batches += 1;
        drop(state);
        if was_full {
            self.has_room.notify_waiters();
        }
        Poll::Ready(true)
    }

    pub fn oldest_queued(&self, lane: usize) -> Option<Instant> {
        self.state().queue(lane).calls.first().map(|call| call.started)
    }

    /// Fails those that have waited for at least `age`.
    pub fn fail_queued(&self, lane: usize, age: Duration, error: Error) {
        let mut state = self.state();
        let (now, queue) = (Instant::now(), state.queue(lane));
        let count = queue.calls.partition_point(|call| now - call.started >= age);
        let calls: Vec<_> = queue.calls.drain(..count).collect();
        queue.bytes.drain(..calls.iter().map(|call| call.bytes).sum::<usize>());
        queue.bytes.shrink_to_fit();
        drop(state);
        self.has_room.notify_waiters();
        self.fail(calls, error);
    }

    /// Calls that are still queued go out on the next connection, unless they are bound to this one.
    pub fn note_lost_connection(&self, lane: usize) {
        let mut guard = self.state();
        let State { breaker, queues, in_flight, .. } = &mut *guard;
        let queue = queues[lane].get_or_insert_default();
        queue.generation += 1;
        let mut at = 0;
        for call in std::mem::take(&mut queue.calls) {
            if call.is_bound {
                queue.bytes.drain(at..at + call.bytes);
                breaker.abandon(call.pass);
                *in_flight -= 1;
                call.end(Ok(declined()));
            } else {
                at += call.bytes;
                queue.calls.push(call);
            }
        }
        self.has_room.notify_waiters();
    }

    /// Empties `answers`. They are counted before any caller can look at the counters.
    pub fn deliver(&self, answers: &mut Vec<(Call, Result<Reply, Error>)>, now: Instant) {
        let Some((last, _)) = answers.last() else { return };
        let mut guard = self.state();
        let State { breaker, in_flight, stats, has_failed, .. } = &mut *guard;
        stats.latency = Some(choice::smoothed(stats.latency, now - last.started));
        for (call, answer) in answers.iter().filter(|(call, _)| call.is_awaited()) {
            *in_flight -= 1;
            breaker.record(call.pass, None, now);
            match answer {
                Ok(reply) if call.verb.reads_value() && reply.is_hit() => stats.hits += 1,
                Ok(_) => stats.misses += u64::from(call.verb.reads_value()),
                Err(_) => stats.errors += 1,
            }
        }
        let (is_closed, has_failed) = (breaker.is_closed(), std::mem::take(has_failed));
        drop(guard);
        if let Some(pace) = self.terms.pace.filter(|_| has_failed) {
            self.standing.note_return(pace);
        }
        let is_down = &self.standing.is_down;
        if is_down.load(Relaxed) && is_closed && is_down.swap(false, Relaxed) {
            log::info!("{} is back", self.standing.address);
        }
        for (call, answer) in answers.drain(..) {
            call.end(answer.map_err(|it| it.at(&self.standing.address)));
        }
    }

    pub fn fail(&self, mut calls: Vec<Call>, error: Error) {
        calls.retain(Call::is_awaited);
        let (now, mut state) = (Instant::now(), self.state());
        let count = calls.len() as u64;
        calls.iter().for_each(|call| state.breaker.record(call.pass, Some(&error), now));
        state.in_flight -= calls.len();
        state.has_failed |= count > 0;
        state.stats.errors += count;
        state.stats.timeouts += if error.kind() == ErrorKind::TimedOut { count } else { 0 };
        let is_down = count > 0 && !state.breaker.is_closed();
        let is_news = is_down && !self.standing.is_down.swap(true, Relaxed);
        drop(state);
        if is_news {
            log::warn!("{} is down: {error}", self.standing.address);
        }
        if is_down && self.has_mender() {
            self.standing.arrears.note_outage();
            self.on_outage.get().inspect(|start| start());
        }
        let error = error.at(&self.standing.address);
        calls.into_iter().for_each(|call| call.end(Err(error.clone())));
    }

    pub fn count_rejection(&self) {
        self.state().stats.rejections += 1;
    }

    /// The links end once their calls have.
    pub fn close(&self) {
        let mut state = self.state();
        state.is_closed = true;
        state.queues.iter_mut().flatten().filter_map(|it| it.link.take()).for_each(Waker::wake);
    }

    pub fn stats(&self) -> NodeStats {
        let state = self.state();
        NodeStats { is_available: state.breaker.is_closed(), ..state.stats.clone() }
    }

    pub fn would_admit(&self) -> bool {
        self.state().breaker.would_admit(Instant::now())
    }

    pub fn latency(&self) -> Duration {
        self.state().stats.latency.unwrap_or_default()
    }

    pub fn as_candidate(&self, is_remote: bool, now: Instant) -> Candidate {
        let state = self.state();
        Candidate {
            is_ready: state.breaker.would_admit(now) && !self.standing.arrears.is_owing(),
            is_remote,
            latency: state.stats.latency.unwrap_or_default(),
            in_flight: state.in_flight,
        }
    }

    #[inline]
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn declined() -> Reply {
    Reply { status: Status::Declined, ..Reply::default() }
}
