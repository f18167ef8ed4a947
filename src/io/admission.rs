//! Which core a connection is served on, from its accept to its close.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::SockRef;

use super::Core;
use super::tls::Session;
use crate::stats::Counter;
use crate::worker::{ConnectionId, Migrant, Origin};

/// After `accept` fails for want of descriptors or memory, retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// New connections on their way to one core. Beyond these, the core that accepted keeps them.
const DEALT_MAX: usize = 64;

/// A connection for the driver to serve.
pub type Admitted = (ConnectionId, OwnedFd);

/// A connection that one core hands to another.
pub enum Dealt {
    New { listener: usize, socket: OwnedFd },
    Moved { migrant: Box<Migrant>, session: Option<Box<Session>>, socket: OwnedFd },
}

impl Core {
    /// Takes a socket from the listener with this index. It may be refused, or go to another core.
    pub fn accept(&mut self, listener: usize, socket: OwnedFd) -> Option<Admitted> {
        let shared = &self.wiring.shared;
        let core =
            shared.facts.config.listeners[listener].core.unwrap_or_else(|| self.emptiest_core());
        shared.residents[core].fetch_add(1, Relaxed);
        if core == self.number {
            return self.admit_resident(listener, socket);
        }
        self.deal(core, Dealt::New { listener, socket });
        None
    }

    /// The kernel's hash is uneven for few connections, and Unix sockets have none.
    fn emptiest_core(&self) -> usize {
        let client_cores = self.wiring.shared.facts.client_cores;
        let residents =
            self.wiring.shared.residents[..client_cores].iter().map(|it| it.load(Relaxed));
        let (fewest, core) = residents.zip(0..).min().unwrap_or_default();
        let own = self.wiring.shared.residents[self.number].load(Relaxed);
        let is_near_enough = self.number < client_cores && own <= fewest + fewest / 16;
        if is_near_enough || self.wiring.dealt[core].len() >= DEALT_MAX {
            self.number
        } else {
            core
        }
    }

    fn deal(&self, core: usize, dealt: Dealt) {
        self.wiring.dealt[core].push(dealt);
        self.wiring.doorbells[core].ring();
    }

    /// A connection that another core has handed to this one.
    #[inline]
    pub fn next_dealt(&mut self) -> Option<Admitted> {
        while !self.wiring.dealt[self.number].is_empty() {
            match self.wiring.dealt[self.number].pop()? {
                Dealt::New { listener, socket } => {
                    if let Some(admitted) = self.admit_resident(listener, socket) {
                        return Some(admitted);
                    }
                }
                Dealt::Moved { migrant, session, socket } => {
                    let id = self.worker.clients.adopt(*migrant);
                    if let Some(mut session) = session {
                        session.rename(id);
                        self.sessions.insert(id, session);
                    }
                    return Some((id, socket));
                }
            }
        }
        None
    }

    fn admit_resident(&mut self, listener: usize, socket: OwnedFd) -> Option<Admitted> {
        let admitted = self.admit(listener, socket);
        if admitted.is_none() {
            self.wiring.shared.residents[self.number].fetch_sub(1, Relaxed);
        }
        admitted
    }

    fn admit(&mut self, listener: usize, fd: OwnedFd) -> Option<Admitted> {
        let tls = match self.wiring.shared.facts.config.listeners[listener].tls {
            Some(_) => Some(Session::connect(&self.wiring.certificates, listener)?),
            None => None,
        };
        let socket = SockRef::from(&fd);
        let peer = socket.peer_addr().ok().and_then(|address| address.as_socket());
        let Some(id) = self.worker.clients.open(Origin { listener, peer, fd: fd.as_raw_fd() })
        else {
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

    /// Whether the driver should stop watching the socket and [`Self::release`] it. To be asked
    /// after [`Self::take_output`].
    #[inline]
    pub fn is_done_with(&self, id: ConnectionId) -> bool {
        let session = self.sessions.get(id);
        match self.worker.clients.destination(id) {
            Some(_) => session.is_none_or(|session| session.is_quiet()),
            None => {
                self.worker.clients.is_finished(id)
                    && session.is_none_or(|session| session.is_finished())
            }
        }
    }

    /// Closes the connection, or sends it to its new core.
    pub fn release(&mut self, id: ConnectionId, socket: OwnedFd) {
        let session = self.sessions.remove(id);
        self.wiring.shared.residents[self.number].fetch_sub(1, Relaxed);
        let Some(core) = self.worker.clients.destination(id) else {
            log::debug!("connection {}.{} closed", self.number, id.0);
            return self.worker.clients.close(id);
        };
        log::debug!("connection {}.{} moves to core {core}", self.number, id.0);
        let migrant = Box::new(self.worker.clients.depart(id));
        self.deal(core, Dealt::Moved { migrant, session, socket });
    }

    /// The driver leaves its listeners alone until [`Self::resumes_accepting`].
    pub fn pause_accepting(&mut self, error: &io::Error) {
        log::debug!("cannot accept a connection: {error}");
        self.worker.clients.count(Counter::ListenDisabledNum);
        self.accept_resumes_at = Some(self.timebase.elapsed() + ACCEPT_PAUSE);
    }

    /// True once, when a pause has ended.
    pub fn resumes_accepting(&mut self) -> bool {
        self.accept_resumes_at.take_if(|at| *at <= self.now).is_some()
    }
}
