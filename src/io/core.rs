//! What every driver does around its worker: time, wake-ups, admission, TLS and UDP.
//!
//! A driver sees only stream connections, and only the bytes on the wire. The methods that move
//! them have the names and the contract of the worker's.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;

use super::datagrams::Datagrams;
use super::tls::{Session, SpareOutputs};
use super::{Slots, Timebase, Wiring};
use crate::config::Address;
use crate::stats::Counter;
use crate::worker::{ConnectionId, Origin, Output, Sleep, Worker};

/// After `accept` fails for want of descriptors or memory, retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const SLEEP_BRIEF: Duration = Duration::from_millis(1);
/// Also how long a suspended machine may take to notice that time has passed.
const SLEEP_MAX: Duration = Duration::from_secs(3600);

/// A connection for the driver to serve.
pub type Admitted = (ConnectionId, OwnedFd);

pub struct Core {
    worker: Worker,
    pub(super) datagrams: Datagrams,
    sessions: Slots<Box<Session>>,
    spare_ciphertexts: SpareOutputs,
    number: usize,
    wiring: Arc<Wiring>,
    timebase: Timebase,
    /// As of the last tick.
    now: Duration,
    accept_resumes_at: Option<Duration>,
    /// The core that got the last Unix connection.
    dealt_to: usize,
}

/// Connections coming and going.
impl Core {
    /// Takes a socket from the listener with this index. It may be refused, or go to another core.
    pub fn accept(&mut self, listener: usize, mut socket: OwnedFd) -> Option<Admitted> {
        // Unix sockets have no `SO_REUSEPORT`, so one core accepts for all.
        if let Address::Unix { .. } = self.wiring.shared.facts.config.listeners[listener].address {
            self.dealt_to = (self.dealt_to + 1) % self.cores();
            if self.dealt_to != self.number {
                let Err(kept) = self.wiring.dealt[self.dealt_to].push((listener, socket)) else {
                    self.wiring.doorbells[self.dealt_to].ring();
                    return None;
                };
                socket = kept.1;
            }
        }
        self.admit(listener, socket)
    }

    /// A connection that another core has accepted for this one.
    #[inline]
    pub fn next_dealt(&mut self) -> Option<Admitted> {
        loop {
            let (listener, socket) = self.wiring.dealt.get(self.number)?.pop()?;
            if let Some(admitted) = self.admit(listener, socket) {
                return Some(admitted);
            }
        }
    }

    fn admit(&mut self, listener: usize, fd: OwnedFd) -> Option<Admitted> {
        let tls = match self.wiring.shared.facts.config.listeners[listener].tls {
            Some(_) => Some(Session::connect(&self.wiring.certificates, listener)?),
            None => None,
        };
        let socket = SockRef::from(&fd);
        let peer = socket.peer_addr().ok().and_then(|address| address.as_socket());
        let Some(id) = self.worker.open(Origin { listener, peer, fd: fd.as_raw_fd() }) else {
            log::debug!("connection from {peer:?} refused: the limit of -c is reached");
            // A TLS client could not read this without a handshake, which is too dear here.
            if tls.is_none() {
                let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
                let _ = socket.send_with_flags(b"ERROR Too many open connections\r\n", flags);
            }
            return None;
        };
        log::debug!("connection {}.{} opened from {peer:?}", self.number, id.0);
        if let Some(tls) = tls {
            self.sessions.insert(id, Box::new(Session::new(id, tls)));
        }
        Some((id, fd))
    }

    pub fn close(&mut self, id: ConnectionId) {
        log::debug!("connection {}.{} closed", self.number, id.0);
        self.sessions.remove(id);
        self.worker.close(id);
    }

    /// The driver leaves its listeners alone until [`Self::resumes_accepting`].
    pub fn pause_accepting(&mut self, error: &io::Error) {
        log::debug!("cannot accept a connection: {error}");
        self.worker.count(Counter::ListenDisabledNum);
        self.accept_resumes_at = Some(self.timebase.elapsed() + ACCEPT_PAUSE);
    }

    /// True once, when a pause has ended.
    pub fn resumes_accepting(&mut self) -> bool {
        self.accept_resumes_at.take_if(|at| *at <= self.now).is_some()
    }
}

/// Bytes in and out.
impl Core {
    #[inline]
    pub fn receive(&mut self, id: ConnectionId, bytes: &[u8]) {
        match self.sessions.get_mut(id) {
            None => self.worker.receive(id, bytes),
            Some(session) => session.receive(&mut self.worker, bytes),
        }
    }

    pub fn end_input(&mut self, id: ConnectionId) {
        match self.sessions.get_mut(id) {
            None => self.worker.end_input(id),
            Some(session) => session.end_input(&mut self.worker),
        }
    }

    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.worker.wants_input(id)
    }

    #[inline]
    pub fn next_changed(&mut self) -> Option<ConnectionId> {
        loop {
            let id = self.worker.next_changed()?;
            if !self.datagrams.owns(id) {
                return Some(id);
            }
            self.datagrams.attend(&mut self.worker, id);
        }
    }

    #[inline]
    pub fn take_output(&mut self, id: ConnectionId) -> Option<Box<Output>> {
        match self.sessions.get_mut(id) {
            None => self.worker.take_output(id),
            Some(session) => session.take_output(&mut self.worker, &mut self.spare_ciphertexts),
        }
    }

    #[inline]
    pub fn sent(&mut self, id: ConnectionId, output: Box<Output>) {
        match self.sessions.get_mut(id) {
            None => self.worker.sent(id, output),
            Some(session) => session.sent(&mut self.worker, &mut self.spare_ciphertexts, output),
        }
    }

    /// To be asked after [`Self::take_output`].
    #[inline]
    pub fn is_finished(&self, id: ConnectionId) -> bool {
        self.worker.is_finished(id)
            && self.sessions.get(id).is_none_or(|session| session.is_finished())
    }
}

/// The loop.
impl Core {
    /// Each UDP socket comes with its listener's index.
    pub fn new(number: usize, wiring: Arc<Wiring>, udp: Vec<(usize, UdpSocket)>) -> Self {
        let mut timebase = wiring.timebase.clone();
        let now = timebase.elapsed();
        Self {
            worker: Worker::new(number, wiring.shared.clone(), timebase.clock_at(now)),
            datagrams: Datagrams::new(udp),
            sessions: Slots::default(),
            spare_ciphertexts: SpareOutputs::default(),
            number,
            wiring,
            timebase,
            now,
            accept_resumes_at: None,
            dealt_to: number,
        }
    }

    pub fn cores(&self) -> usize {
        self.wiring.doorbells.len()
    }

    pub fn is_stopping(&self) -> bool {
        self.wiring.is_stopping()
    }

    pub fn tick(&mut self) {
        self.datagrams.turn(&mut self.worker);
        self.now = self.timebase.elapsed();
        let doorbells = &self.wiring.doorbells;
        self.worker.tick(self.timebase.clock_at(self.now), |core| doorbells[core].ring());
    }

    /// How long the driver may wait for an event.
    pub fn prepare_to_sleep(&mut self) -> Duration {
        if self.datagrams.has_input() {
            return Duration::ZERO;
        }
        let until = match self.worker.prepare_to_sleep() {
            Sleep::NotAtAll => return Duration::ZERO,
            Sleep::Until(second) if !self.datagrams.has_unsent() => {
                Duration::from_secs(second.into())
            }
            Sleep::Briefly | Sleep::Until(_) => return SLEEP_BRIEF,
        };
        let until = self.accept_resumes_at.map_or(until, |at| at.min(until));
        until.saturating_sub(self.now).min(SLEEP_MAX)
    }
}
