//! What every driver does around its worker: time, sleep, wake-ups, TLS and UDP.
//!
//! A driver sees only stream connections, and only the bytes on the wire. The methods that move
//! them have the names and the contract of the worker's.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::datagrams::Datagrams;
use super::pinning::Pinning;
use super::polling::{Mode, Polling};
use super::tls::{Session, SpareOutputs};
use super::{Phase, Slots, Timebase, Wiring};
use crate::config::Driver;
use crate::exchange::Output;
use crate::sys;
use crate::worker::{ConnectionId, Sleep, Worker};

const SLEEP_BRIEF: Duration = Duration::from_millis(1);
/// Also how long a suspended machine may take to notice that time has passed.
const SLEEP_MAX: Duration = Duration::from_secs(3600);
/// Reading the thread's CPU clock is a system call. So a tick in which the thread was preempted may
/// count this much too long.
const CPU_CLOCK_INTERVAL: Duration = Duration::from_micros(250);
/// A busy core that shares its CPU would otherwise wait for it some milliseconds at a time.
const CPU_TURN: Duration = Duration::from_micros(300);
/// A drain gives a new connection this long for its first request.
const FIRST_REQUEST_WAIT: Duration = Duration::from_millis(250);
const TRIM_INTERVAL: Duration = Duration::from_millis(250);

pub struct Core {
    pub(super) worker: Worker,
    pub(super) datagrams: Datagrams,
    pub(super) sessions: Slots<Box<Session>>,
    spare_ciphertexts: SpareOutputs,
    pub(super) number: usize,
    pub(super) wiring: Arc<Wiring>,
    pub(super) timebase: Timebase,
    /// As of the last tick.
    pub(super) now: Duration,
    pub(super) accept_resumes_at: Option<Duration>,
    /// When its drain began.
    drained_since: Option<Duration>,
    polling: Polling,
    woke_at: Duration,
    trimmed_at: Duration,
    /// The thread's CPU time, and when that was read.
    cpu_time: Duration,
    cpu_read_at: Duration,
    pinning: Option<Pinning>,
}

/// Bytes in and out.
impl Core {
    #[inline]
    pub fn receive(&mut self, id: ConnectionId, bytes: &[u8]) {
        match self.sessions.get_mut(id) {
            None => self.worker.clients.receive(id, bytes),
            Some(session) => session.receive(&mut self.worker.clients, bytes),
        }
    }

    pub fn end_input(&mut self, id: ConnectionId) {
        match self.sessions.get_mut(id) {
            None => self.worker.clients.end_input(id),
            Some(session) => session.end_input(&mut self.worker.clients),
        }
    }

    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.worker.clients.wants_input(id)
    }

    #[inline]
    pub fn read_bytes_max(&self, id: ConnectionId) -> Option<usize> {
        self.worker.clients.read_bytes_max(id)
    }

    #[inline]
    pub fn next_changed(&mut self) -> Option<ConnectionId> {
        loop {
            let id = self.worker.clients.next_changed()?;
            if !self.datagrams.owns(id) {
                return Some(id);
            }
            self.datagrams.attend(&mut self.worker.clients, id);
        }
    }

    #[inline]
    pub fn take_output(&mut self, id: ConnectionId) -> Option<Box<Output>> {
        match self.sessions.get_mut(id) {
            None => self.worker.clients.take_output(id),
            Some(session) => {
                session.take_output(&mut self.worker.clients, &mut self.spare_ciphertexts)
            }
        }
    }

    #[inline]
    pub fn sent(&mut self, id: ConnectionId, output: Box<Output>) {
        match self.sessions.get_mut(id) {
            None => self.worker.clients.sent(id, output),
            Some(session) => {
                session.sent(&mut self.worker.clients, &mut self.spare_ciphertexts, output)
            }
        }
    }

    /// The socket has taken part of an output, but not all.
    pub fn note_progress(&mut self, id: ConnectionId, output: &mut Output) {
        if self.sessions.get(id).is_none() {
            self.worker.clients.note_progress(id, output);
        }
    }
}

/// The loop.
impl Core {
    /// Each UDP socket comes with its listener's index.
    pub fn new(
        number: usize,
        wiring: Arc<Wiring>,
        udp: Vec<(usize, UdpSocket)>,
        pinning: Option<Pinning>,
    ) -> Self {
        sys::shorten_turns(CPU_TURN);
        let mut timebase = wiring.timebase.clone();
        let now = timebase.elapsed();
        // glommio polls inside its own reactor.
        let is_glommio = wiring.shared.facts.driver == Driver::Glommio;
        Self {
            polling: Polling::new(if is_glommio {
                Mode::Fixed(Duration::ZERO)
            } else {
                wiring.polling
            }),
            worker: Worker::new(number, wiring.shared.clone(), timebase.clock_at(now)),
            datagrams: Datagrams::new(udp),
            sessions: Slots::default(),
            spare_ciphertexts: SpareOutputs::default(),
            number,
            wiring,
            timebase,
            now,
            accept_resumes_at: None,
            drained_since: None,
            woke_at: now,
            trimmed_at: now,
            cpu_time: sys::thread_cpu_time(),
            cpu_read_at: now,
            pinning,
        }
    }

    /// Closes the UDP sockets.
    pub fn into_worker(self) -> Worker {
        self.worker
    }

    pub fn cores(&self) -> usize {
        self.wiring.doorbells.len()
    }

    pub fn is_stopping(&self) -> bool {
        self.wiring.is_stopping()
    }

    /// True once, when a drain begins. The driver then closes its listeners.
    #[inline]
    pub fn stops_accepting(&mut self) -> bool {
        self.wiring.has_entered(Phase::Draining) && self.drained_since.is_none() && {
            self.drained_since = Some(self.timebase.elapsed());
            true
        }
    }

    #[cold]
    fn drain(&mut self, since: Duration, last_tick: Duration) {
        // By then the driver has seen every connection that the kernel had given it.
        if (last_tick..self.now).contains(&(since + SLEEP_BRIEF)) {
            self.wiring.accepting_cores.fetch_sub(1, Relaxed);
        }
        self.worker
            .clients
            .close_resting(self.now >= since + FIRST_REQUEST_WAIT, sys::has_queued_bytes);
    }

    pub fn tick(&mut self) {
        self.datagrams.turn(&mut self.worker.clients);
        let before = std::mem::replace(&mut self.now, self.timebase.elapsed());
        if self.now.as_secs() != before.as_secs() {
            self.worker.clients.notice_hang_ups(sys::has_hung_up);
        }
        if let Some(since) = self.drained_since {
            self.drain(since, before);
        }
        let (doorbells, disk_pool) = (&self.wiring.doorbells, self.wiring.disk_pool.as_ref());
        while let Some((job, result)) = disk_pool.and_then(|pool| pool.next_done(self.number)) {
            self.worker.clients.finish_job(job, result);
        }
        if self.worker.tick(self.timebase.clock_at(self.now), |core| doorbells[core].ring()) {
            self.polling.note_work(self.woke_at);
        }
        while let Some(pool) = disk_pool
            && let Some(job) = self.worker.clients.next_job()
        {
            pool.submit(self.number, job.transfer.file, job);
        }
        while let Some(fd) = self.worker.clients.next_cut_off() {
            log::debug!("a client that holds memory which others need is cut off");
            sys::shut_down(fd);
        }
        let budget = &self.wiring.shared.budget;
        // Each thread has a heap of its own, so the peaks of different cores would add up.
        if budget.has_borrowed() && self.now >= self.trimmed_at + TRIM_INTERVAL {
            budget.repay(sys::trim_heap);
            self.trimmed_at = self.now;
        }
    }

    /// The driver's wait has ended.
    #[inline]
    pub fn note_awake(&mut self) {
        self.woke_at = self.timebase.elapsed();
        self.worker.set_uptime(self.woke_at);
        if self.woke_at >= self.cpu_read_at + CPU_CLOCK_INTERVAL {
            (self.cpu_time, self.cpu_read_at) = (sys::thread_cpu_time(), self.woke_at);
            self.pinning.iter_mut().for_each(|pinning| pinning.review(self.woke_at));
        }
    }

    /// How long the driver may wait for an event. `is_busy` says that it has work of its own,
    /// and `has_queued` that the wait will also submit something.
    pub fn prepare_to_sleep(&mut self, is_busy: bool, has_queued: bool) -> Duration {
        let now = self.timebase.elapsed();
        self.worker.note_tick_length(now - self.woke_at, || sys::thread_cpu_time() - self.cpu_time);
        let has_work = is_busy || self.datagrams.has_input() || self.worker.has_work();
        if has_work || self.polling.goes_on(now, !has_queued, &self.timebase) {
            return Duration::ZERO;
        }
        let until = match self.worker.prepare_to_sleep() {
            Sleep::NotAtAll => return Duration::ZERO,
            Sleep::Until(second)
                if !self.datagrams.has_unsent() && self.drained_since.is_none() =>
            {
                Duration::from_secs(second.into())
            }
            Sleep::Briefly | Sleep::Until(_) => return SLEEP_BRIEF,
        };
        let until = self.accept_resumes_at.map_or(until, |at| at.min(until));
        until.saturating_sub(now).min(SLEEP_MAX)
    }
}
