//! The default driver: one ring per core, and one system call per tick.
//!
//! Sockets are not registered as fixed files, since that makes no difference beyond the noise.

mod buffers;
mod probe;
mod ring;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use super::admission::Admitted;
use super::{Core, Slots, Sockets};
use crate::exchange::Output;
use crate::worker::ConnectionId;
use ring::{Completion, Ring};

/// Receive buffers of all cores together, within the bounds for one.
const BUFFER_BYTES_TOTAL: usize = 8 << 20;
const BUFFER_BYTES_MIN: usize = 128 << 10;
const BUFFER_BYTES_MAX: usize = 512 << 10;
/// The watch on the doorbell. Those on the UDP sockets count from zero.
const BELL: usize = u32::MAX as usize;

#[derive(Clone, Copy, PartialEq)]
enum Receiving {
    No,
    /// Until it is cancelled.
    All,
    /// One piece of a limited size.
    Once,
    Cancelled,
}

struct Link {
    socket: OwnedFd,
    receiving: Receiving,
}

/// What a completion leaves to do on the ring.
enum FollowUp {
    Nothing,
    Attend(ConnectionId),
    SendRest(ConnectionId, Box<Output>),
    Accept(usize),
    Watch(usize),
}

struct Driver {
    core: Core,
    sockets: Sockets,
    links: Slots<Link>,
    /// The index of each listener, which a completion may need after a drain has closed that.
    indexes: Vec<usize>,
    paused_listeners: Vec<usize>,
    /// While memory is tight, the links before this one have no unlimited receive.
    limited_links: usize,
}

pub fn serve(core: Core, sockets: Sockets, started: impl FnOnce()) -> io::Result<Core> {
    let buffer_bytes =
        (BUFFER_BYTES_TOTAL / core.cores()).clamp(BUFFER_BYTES_MIN, BUFFER_BYTES_MAX);
    let mut driver = Driver {
        core,
        indexes: sockets.listeners.iter().map(|it| it.0).collect(),
        sockets,
        links: Slots::default(),
        paused_listeners: Vec::new(),
        limited_links: 0,
    };
    if driver.core.number == 0 {
        probe::check(BUFFER_BYTES_MIN)?;
    }
    let mut ring = Ring::new(1 << buffer_bytes.ilog2())?;
    for watch in (0..driver.core.datagrams.sockets().count()).chain([BELL]) {
        driver.watch(&mut ring, watch)?;
    }
    for listener in 0..driver.sockets.listeners.len() {
        driver.accept(&mut ring, listener)?;
    }
    started();

    while !driver.core.is_stopping() {
        let timeout = driver.core.prepare_to_sleep(false, ring.has_queued());
        ring.submit_and_wait(timeout)?;
        driver.core.note_awake();
        while let Some(follow_up) = ring.complete(|completion| driver.handle(completion)) {
            match follow_up {
                FollowUp::Nothing => {}
                FollowUp::Attend(id) => driver.attend(&mut ring, id)?,
                FollowUp::SendRest(id, output) => {
                    ring.send(id, driver.link(id).socket.as_fd(), output)?
                }
                FollowUp::Accept(listener) => driver.accept(&mut ring, listener)?,
                FollowUp::Watch(watch) => driver.watch(&mut ring, watch)?,
            }
        }
        while let Some(admitted) = driver.core.next_dealt() {
            driver.add(admitted);
        }
        if driver.core.stops_accepting() {
            (0..driver.indexes.len()).try_for_each(|listener| ring.cancel_accept(listener))?;
            // Nothing that names their descriptors may be left to submit.
            ring.submit_and_wait(Duration::ZERO)?;
            driver.sockets.listeners.clear();
        }
        driver.core.tick();
        while let Some(id) = driver.core.next_changed() {
            driver.attend(&mut ring, id)?;
        }
        while let Some(disks) = &driver.core.wiring.disks
            && let Some(job) = driver.core.worker.clients.next_job()
        {
            ring.transfer(disks.descriptor(job.transfer.file), job)?;
        }
        driver.limit_receives(&mut ring)?;
        if driver.core.resumes_accepting() {
            while let Some(listener) = driver.paused_listeners.pop() {
                driver.accept(&mut ring, listener)?;
            }
        }
    }
    Ok(driver.core)
}

impl Driver {
    fn link(&mut self, id: ConnectionId) -> &mut Link {
        self.links.get_mut(id).expect("a socket outlives its requests")
    }

    fn accept(&self, ring: &mut Ring, listener: usize) -> io::Result<()> {
        self.sockets
            .listeners
            .get(listener)
            .map_or(Ok(()), |(_, it)| ring.accept(listener, it.as_fd()))
    }

    fn watch(&self, ring: &mut Ring, watch: usize) -> io::Result<()> {
        let socket = self.core.datagrams.sockets().nth(watch);
        ring.watch(watch, socket.unwrap_or(self.sockets.bell.as_fd()))
    }

    #[inline]
    fn handle(&mut self, completion: Completion) -> FollowUp {
        match completion {
            Completion::Received { id, bytes, more } => {
                match bytes.map_err(|error| error.raw_os_error()) {
                    Ok(bytes @ [_, ..]) => self.core.receive(id, bytes),
                    // The buffers ran dry, or we held the client back.
                    Err(Some(libc::ENOBUFS | libc::ECANCELED)) => {}
                    Ok([]) | Err(_) => self.core.end_input(id),
                }
                if more {
                    return FollowUp::Nothing;
                }
                self.link(id).receiving = Receiving::No;
                FollowUp::Attend(id)
            }
            Completion::Sent { id, output, failed } if failed || output.is_empty() => {
                self.core.sent(id, output);
                FollowUp::Nothing
            }
            Completion::Sent { id, mut output, .. } => {
                self.core.note_progress(id, &mut output);
                FollowUp::SendRest(id, output)
            }
            Completion::Accepted { listener, socket, more } => {
                match socket {
                    Ok(socket) => {
                        let index = self.indexes[listener];
                        if let Some(admitted) = self.core.accept(index, socket) {
                            self.add(admitted);
                        }
                    }
                    Err(error) if error.raw_os_error() == Some(libc::ECANCELED) => {}
                    Err(error) if !more && error.kind() != io::ErrorKind::ConnectionAborted => {
                        self.core.pause_accepting(&error);
                        self.paused_listeners.push(listener);
                        return FollowUp::Nothing;
                    }
                    Err(_) => {}
                }
                if more { FollowUp::Nothing } else { FollowUp::Accept(listener) }
            }
            Completion::Transferred { job, result } => {
                self.core.worker.clients.finish_job(job, result);
                FollowUp::Nothing
            }
            Completion::Readable { watch, more } => {
                if watch != BELL {
                    self.core.datagrams.note_readable(watch);
                }
                if more { FollowUp::Nothing } else { FollowUp::Watch(watch) }
            }
        }
    }

    /// A multishot receive takes all that a client sends, so while memory is tight they end.
    #[inline]
    fn limit_receives(&mut self, ring: &mut Ring) -> io::Result<()> {
        const LINKS_PER_TICK: usize = 512;
        if !self.core.worker.clients.is_tight() {
            self.limited_links = 0;
            return Ok(());
        }
        let end = self.links.end().min(self.limited_links + LINKS_PER_TICK);
        for index in std::mem::replace(&mut self.limited_links, end)..end {
            let id = ConnectionId(index as u32);
            if let Some(link) = self.links.get_mut(id).filter(|it| it.receiving == Receiving::All) {
                link.receiving = Receiving::Cancelled;
                ring.cancel_receive(id)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, (id, socket): Admitted) {
        self.links.insert(id, Link { socket, receiving: Receiving::No });
    }

    /// Brings a connection's requests in line with what the worker wants.
    #[inline]
    fn attend(&mut self, ring: &mut Ring, id: ConnectionId) -> io::Result<()> {
        let (output, wants_input) = (self.core.take_output(id), self.core.wants_input(id));
        let bytes_max = self.core.read_bytes_max(id);
        let link = self.link(id);
        if let Some(output) = output {
            ring.send(id, link.socket.as_fd(), output)?;
        }
        match (link.receiving, wants_input) {
            (Receiving::No, true) => {
                link.receiving = if bytes_max.is_some() { Receiving::Once } else { Receiving::All };
                ring.receive(id, link.socket.as_fd(), bytes_max)?;
            }
            (Receiving::All | Receiving::Once, false) => {
                link.receiving = Receiving::Cancelled;
                ring.cancel_receive(id)?;
            }
            (Receiving::No, false) if self.core.is_done_with(id) => {
                let link = self.links.remove(id).expect("the link was just seen");
                self.core.release(id, link.socket);
            }
            _ => {}
        }
        Ok(())
    }
}
