//! The floor's event loop: multishot accept and receive, and one system call for each round.

use std::io;
use std::mem::ManuallyDrop;
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, Fixed};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::responder::{Position, Responder};
use crate::bench::transport::inboxes::{BUFFER_GROUP, Inboxes};
use crate::bench::transport::uring::{ignore_early_return, new_ring};

/// Within the usual limit on open files, which the table of registered files may not exceed.
const MAX_CONNECTIONS: u32 = 1000;
/// The kinds of operation, in the high half of the user data. The low half is the connection.
const ACCEPT: u64 = 1 << 32;
const RECEIVE: u64 = 2 << 32;
const SEND: u64 = 3 << 32;
const CLOSE: u64 = 4 << 32;

struct Floor<'a> {
    ring: IoUring,
    inboxes: Inboxes,
    /// Never freed, because the kernel may be reading them when an error ends the loop.
    links: ManuallyDrop<Vec<Link>>,
    listener: &'a TcpListener,
    responder: &'a Responder,
}

#[derive(Default)]
struct Link {
    position: Position,
    outbox: Vec<u8>,
    /// The kernel reads this for as long as it is not empty.
    sending: Vec<u8>,
    refused: bool,
    /// No more will be received, so the slot closes once nothing is being sent.
    ended: bool,
}

/// Returns only with an error.
pub fn serve(listener: &TcpListener, responder: &Responder, spin: Duration) -> io::Result<()> {
    let ring = new_ring()?;
    ring.submitter().register_files_sparse(MAX_CONNECTIONS)?;
    let links = ManuallyDrop::new((0..MAX_CONNECTIONS).map(|_| Link::default()).collect());
    let mut floor = Floor { inboxes: Inboxes::register(&ring)?, ring, links, listener, responder };
    floor.accept()?;
    loop {
        floor.submit_and_wait(spin)?;
        while let Some(done) = { floor.ring.completion().next() } {
            let slot = done.user_data() as u32;
            match done.user_data() - u64::from(slot) {
                ACCEPT => floor.on_accepted(&done)?,
                RECEIVE => floor.on_received(slot, &done)?,
                SEND => floor.on_sent(slot, done.result())?,
                _ => {}
            }
        }
    }
}

impl Floor<'_> {
    fn submit_and_wait(&mut self, spin: Duration) -> io::Result<()> {
        if !self.ring.submission().is_empty() {
            return ignore_early_return(self.ring.submit());
        }
        let start = Instant::now();
        while !self.ring.submission().taskrun() && start.elapsed() < spin {
            std::hint::spin_loop();
        }
        ignore_early_return(self.ring.submit_and_wait(1))
    }

    fn accept(&mut self) -> io::Result<()> {
        let accept = opcode::AcceptMulti::new(Fd(self.listener.as_raw_fd()));
        self.push(accept.allocate_file_index(true).build().user_data(ACCEPT))
    }

    fn receive(&mut self, slot: u32) -> io::Result<()> {
        let receive = opcode::RecvMulti::new(Fixed(slot), BUFFER_GROUP).build();
        self.push(receive.user_data(RECEIVE | u64::from(slot)))
    }

    fn on_accepted(&mut self, done: &cqueue::Entry) -> io::Result<()> {
        if let Ok(slot) = u32::try_from(done.result()) {
            self.links[slot as usize] = Link::default();
            self.receive(slot)?;
        }
        if cqueue::more(done.flags()) { Ok(()) } else { self.accept() }
    }

    fn on_received(&mut self, slot: u32, done: &cqueue::Entry) -> io::Result<()> {
        let link = &mut self.links[slot as usize];
        if let Some(buffer) = cqueue::buffer_select(done.flags()) {
            // SAFETY: this completion hands us the buffer, and it is offered again only below.
            let input = unsafe { self.inboxes.filled(buffer, done.result().max(0) as usize) };
            let refuse = !link.refused
                && self.responder.feed(&mut link.position, input, &mut link.outbox).is_none();
            self.inboxes.offer(buffer);
            if refuse {
                self.refuse(slot)?;
            }
        }
        if !cqueue::more(done.flags()) {
            if done.result() > 0 || done.result() == -libc::ENOBUFS {
                self.receive(slot)?;
            } else {
                self.links[slot as usize].ended = true;
            }
        }
        self.advance(slot)
    }

    fn on_sent(&mut self, slot: u32, result: i32) -> io::Result<()> {
        let link = &mut self.links[slot as usize];
        // With MSG_WAITALL a send falls short only on a broken connection, whose receive ends too.
        link.refused |= usize::try_from(result) != Ok(link.sending.len());
        link.sending.clear();
        self.advance(slot)
    }

    /// Ends the receive, which leads to the close.
    fn refuse(&mut self, slot: u32) -> io::Result<()> {
        self.links[slot as usize].refused = true;
        let cancel = opcode::AsyncCancel::new(RECEIVE | u64::from(slot));
        self.push(cancel.build().user_data(CLOSE))
    }

    /// Sends what is waiting, or closes a connection that is finished.
    fn advance(&mut self, slot: u32) -> io::Result<()> {
        let link = &mut self.links[slot as usize];
        if !link.sending.is_empty() {
            Ok(())
        } else if !link.outbox.is_empty() && !link.refused {
            std::mem::swap(&mut link.sending, &mut link.outbox);
            let send =
                opcode::Send::new(Fixed(slot), link.sending.as_ptr(), link.sending.len() as u32);
            let send = send.flags(libc::MSG_NOSIGNAL | libc::MSG_WAITALL).build();
            self.push(send.user_data(SEND | u64::from(slot)))
        } else if link.ended {
            self.push(opcode::Close::new(Fixed(slot)).build().user_data(CLOSE))
        } else {
            Ok(())
        }
    }

    fn push(&mut self, entry: squeue::Entry) -> io::Result<()> {
        if self.ring.submission().is_full() {
            ignore_early_return(self.ring.submit())?;
        }
        // SAFETY: only a send points at memory. That is a link's `sending`, which is left alone
        // until the send completes, and a slot is closed and reused only after that.
        unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)
    }
}
