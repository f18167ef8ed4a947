//! One thread's loop: send what is due, check what came back, and wait as lightly as possible.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::routing::Source;
use super::schedule::Schedule;
use crate::bench::conversation::{Conversation, Dataset, Timing};
use crate::bench::error::Failure;
use crate::bench::tally::Tally;
use crate::bench::transport::Transport;
use crate::bench::units::nanos;

/// How often a thread looks for overdue replies and reports progress.
const WATCH_INTERVAL_NS: u64 = 20_000_000;
/// Sending is slow on loopback, and replies are not stamped meanwhile. This bounds the delay.
const WRITES_PER_ROUND: usize = 16;

/// What the threads of a phase share.
#[derive(Default)]
pub struct Signals {
    pub answered: AtomicU64,
    /// Set by a thread that cannot go on, so that the others stop too.
    pub abort: AtomicBool,
}

/// What a thread keeps from phase to phase.
pub struct Engine {
    pub transport: Box<dyn Transport>,
    pub conversations: Vec<Conversation>,
    pub dataset: Dataset,
    pub spin: Duration,
    pub timeout: Duration,
}

/// What one phase asks of one thread.
pub struct Job<'a, R> {
    pub requests: &'a mut R,
    pub schedule: Schedule,
    pub pipeline: usize,
    pub stop_at_first_error: bool,
    pub start: Instant,
    pub signals: &'a Signals,
}

impl Engine {
    /// Runs until the schedule is over and every request is answered, or until a failure.
    pub fn run<R: Source>(&mut self, job: Job<R>) -> Tally {
        let mut run = Run {
            ready: (0..self.conversations.len()).collect(),
            engine: self,
            job,
            tally: Tally::new(),
            sent: 0,
            published: 0,
            busy_ns: 0,
            no_room_until_ns: 0,
        };
        if let Err(failure) = run.drive() {
            run.job.signals.abort.store(true, Relaxed);
            run.tally.failure = Some(failure);
        }
        run.finish()
    }
}

struct Run<'a, R> {
    engine: &'a mut Engine,
    job: Job<'a, R>,
    /// The connections that can take a request, longest waiting first.
    ready: VecDeque<usize>,
    tally: Tally,
    sent: u64,
    /// How many answers [`Signals::answered`] has been told of.
    published: u64,
    busy_ns: u64,
    /// The last time that every connection was full. Lateness until then is the server's doing.
    no_room_until_ns: u64,
}

impl<R: Source> Run<'_, R> {
    fn drive(&mut self) -> Result<(), Failure> {
        let mut now_ns = self.clock_ns();
        let mut last_work_ns = now_ns;
        let mut watch_ns = now_ns + WATCH_INTERVAL_NS;
        while self.sent > self.tally.requests || !self.job.schedule.is_over(now_ns) {
            let sent = self.send_due(now_ns)?;
            let exchanged = self.exchange()?;
            if now_ns >= watch_ns {
                // `now_ns` precedes the exchange, so our own pause is not taken for silence.
                if !self.watch(now_ns)? {
                    break;
                }
                watch_ns = now_ns + WATCH_INTERVAL_NS;
            }
            if sent || exchanged {
                last_work_ns = self.clock_ns();
                self.busy_ns += last_work_ns - now_ns;
                now_ns = last_work_ns;
            } else {
                self.idle(now_ns, last_work_ns, watch_ns)?;
                now_ns = self.clock_ns();
            }
        }
        Ok(())
    }

    fn clock_ns(&self) -> u64 {
        nanos(self.job.start.elapsed())
    }

    /// A closed loop refills a connection once it is idle, an open loop as soon as it has room.
    fn ready_below(&self) -> usize {
        if self.job.schedule.is_open() { self.job.pipeline } else { 1 }
    }

    fn send_due(&mut self, now_ns: u64) -> Result<bool, Failure> {
        let ready_below = self.ready_below();
        let (engine, job) = (&mut *self.engine, &mut self.job);
        let sent_before = self.sent;
        let (mut writes, mut passed_over) = (0, 0);
        while writes < WRITES_PER_ROUND && passed_over < self.ready.len() {
            let Some(first_due_ns) = job.schedule.due(now_ns) else {
                break;
            };
            let Some(connection) = self.ready.pop_front() else {
                break;
            };
            if !job.requests.has_one_for(connection) {
                self.ready.push_back(connection);
                passed_over += 1;
                continue;
            }
            writes += 1;
            if job.schedule.is_open() {
                let lag_ns = now_ns.saturating_sub(first_due_ns.max(self.no_room_until_ns));
                self.tally.send_lag_ns.saturating_record(lag_ns);
            }
            let conversation = &mut engine.conversations[connection];
            let outbox = engine.transport.outbox(connection);
            while conversation.in_flight().len() < job.pipeline
                && let Some(due_ns) = job.schedule.due(now_ns)
                && job.requests.has_one_for(connection)
            {
                let timing = Timing { due_ns, sent_ns: now_ns };
                conversation.ask(job.requests.take(connection), timing, &engine.dataset, outbox);
                job.schedule.advance();
                self.sent += 1;
            }
            if conversation.in_flight().len() < ready_below {
                self.ready.push_back(connection);
            }
            engine.transport.flush(connection)?;
        }
        Ok(self.sent > sent_before)
    }

    fn exchange(&mut self) -> Result<bool, Failure> {
        let ready_below = self.ready_below();
        let engine = &mut *self.engine;
        engine.transport.exchange(&mut |connection, bytes| {
            let now_ns = nanos(self.job.start.elapsed());
            let conversation = &mut engine.conversations[connection];
            let was_ready = conversation.in_flight().len() < ready_below;
            conversation.receive(bytes, now_ns, &engine.dataset, &mut self.tally)?;
            if !was_ready && conversation.in_flight().len() < ready_below {
                if self.ready.is_empty() {
                    self.no_room_until_ns = now_ns;
                }
                self.ready.push_back(connection);
            }
            Ok(())
        })
    }

    /// Spins for a while after the last work and before the next request, and sleeps in between.
    /// A sleeper would make the server pay for waking it, and would add its wake-up to latency.
    fn idle(&mut self, now_ns: u64, last_work_ns: u64, watch_ns: u64) -> Result<(), Failure> {
        let spin_ns = nanos(self.engine.spin);
        let can_send = !self.ready.is_empty() && !self.job.schedule.is_over(now_ns);
        let wake_ns = match self.job.schedule.next_event_ns() {
            Some(due_ns) if can_send => watch_ns.min(due_ns.saturating_sub(spin_ns)),
            _ => watch_ns,
        };
        if now_ns - last_work_ns < spin_ns || wake_ns <= now_ns {
            std::hint::spin_loop();
            return Ok(());
        }
        let limit = Duration::from_nanos(wake_ns - now_ns);
        Ok(self.engine.transport.sleep(limit)?)
    }

    /// Reports progress, and tells whether to go on.
    fn watch(&mut self, now_ns: u64) -> Result<bool, Failure> {
        let signals = self.job.signals;
        signals.answered.fetch_add(self.tally.requests - self.published, Relaxed);
        self.published = self.tally.requests;

        let timeout = self.engine.timeout;
        let conversations = self.engine.conversations.iter();
        let mut oldest = conversations.filter_map(|conversation| conversation.in_flight().next());
        if oldest.any(|timing| now_ns - timing.sent_ns > nanos(timeout)) {
            return Err(Failure::Silent(timeout));
        }
        if self.job.stop_at_first_error && self.tally.errors > 0 {
            signals.abort.store(true, Relaxed);
        }
        Ok(!signals.abort.load(Relaxed))
    }

    /// Requests that never finished enter the histogram with the time they have waited so far.
    fn finish(self) -> Tally {
        let now_ns = self.clock_ns();
        let mut tally = self.tally;
        for timing in self.engine.conversations.iter().flat_map(Conversation::in_flight) {
            tally.unanswered += 1;
            tally.latency_ns.saturating_record(now_ns - timing.due_ns);
        }
        tally.unsent = self.job.schedule.record_backlog(now_ns, &mut tally.latency_ns);
        tally.elapsed = Duration::from_nanos(now_ns);
        tally.busy = self.busy_ns as f64 / now_ns.max(1) as f64;
        tally
    }
}
