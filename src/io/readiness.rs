//! The part that `epoll` and `glommio` share: reading and writing sockets that say when to try.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::OwnedFd;

use super::{Core, SEND_BYTES_MAX, SEND_PIECES_MAX, Slots, pieces_for_one_send};
use crate::exchange::Output;
use crate::worker::ConnectionId;

const READ_BYTES: usize = 64 << 10;
const READ_BYTES_PER_TURN: usize = 1 << 20;
/// New connections taken in one tick.
pub const ACCEPTS_MAX: usize = 64;

/// A socket that never blocks. After `WouldBlock`, the driver reports when to try again.
pub trait Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize>;
    /// Whether more input is sure to be reported without a read that ends in `WouldBlock`.
    fn short_read_drains(&self) -> bool;
}

struct Link<S> {
    stream: S,
    may_have_input: bool,
    is_queued: bool,
    unsent: Option<Box<Output>>,
}

pub struct Streams<S> {
    links: Slots<Link<S>>,
    to_read: VecDeque<ConnectionId>,
    /// Sockets that took their share of a turn, and would take more.
    to_write: VecDeque<ConnectionId>,
    buffer: Box<[u8]>,
}

impl<S: Stream> Streams<S> {
    pub fn new() -> Self {
        Self {
            links: Slots::default(),
            to_read: VecDeque::new(),
            to_write: VecDeque::new(),
            buffer: vec![0; READ_BYTES].into(),
        }
    }

    pub fn add(&mut self, id: ConnectionId, stream: S) {
        let link = Link { stream, may_have_input: true, is_queued: false, unsent: None };
        self.links.insert(id, link);
    }

    pub fn stream(&mut self, id: ConnectionId) -> Option<&mut S> {
        Some(&mut self.links.get_mut(id)?.stream)
    }

    /// A late event for a closed connection is harmless.
    pub fn on_event(&mut self, core: &mut Core, id: ConnectionId, readable: bool) {
        if let Some(link) = self.links.get_mut(id) {
            link.may_have_input |= readable;
            if let Some(output) = link.unsent.take() {
                link.send(core, id, output, &mut self.to_write);
            }
            link.queue_read(core, id, &mut self.to_read);
        }
    }

    /// Reads once from each socket with input, ticks, and writes.
    /// `unwatch` takes a socket away from the driver.
    pub fn turn(&mut self, core: &mut Core, unwatch: impl Fn(S) -> OwnedFd) {
        if let Some(id) = self.to_write.pop_front() {
            self.on_event(core, id, false);
        }
        let mut read_bytes = 0;
        for _ in 0..self.to_read.len() {
            if read_bytes >= READ_BYTES_PER_TURN {
                break;
            }
            let Some(id) = self.to_read.pop_front() else { break };
            let Some(link) = self.links.get_mut(id) else { continue };
            link.is_queued = false;
            if core.wants_input(id) {
                let bytes_max =
                    core.read_bytes_max(id).map_or(READ_BYTES, |most| most.min(READ_BYTES));
                read_bytes += link.receive(core, id, &mut self.buffer[..bytes_max]);
                link.queue_read(core, id, &mut self.to_read);
            }
        }
        core.tick();
        while let Some(id) = core.next_changed() {
            let Some(link) = self.links.get_mut(id) else { continue };
            if let Some(output) = core.take_output(id) {
                link.send(core, id, output, &mut self.to_write);
            }
            link.queue_read(core, id, &mut self.to_read);
            if core.is_done_with(id)
                && let Some(link) = self.links.remove(id)
            {
                core.release(id, unwatch(link.stream));
            }
        }
    }

    pub fn has_work(&self) -> bool {
        !self.to_read.is_empty() || !self.to_write.is_empty()
    }
}

impl<S: Stream> Link<S> {
    fn queue_read(&mut self, core: &Core, id: ConnectionId, queue: &mut VecDeque<ConnectionId>) {
        if self.may_have_input && !self.is_queued && core.wants_input(id) {
            self.is_queued = true;
            queue.push_back(id);
        }
    }

    fn receive(&mut self, core: &mut Core, id: ConnectionId, buffer: &mut [u8]) -> usize {
        match self.stream.read(buffer) {
            Ok(bytes @ 1..) => {
                self.may_have_input = bytes == buffer.len() || !self.stream.short_read_drains();
                core.receive(id, &buffer[..bytes]);
                return bytes;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.may_have_input = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Ok(0) | Err(_) => core.end_input(id),
        }
        0
    }

    fn send(
        &mut self,
        core: &mut Core,
        id: ConnectionId,
        mut output: Box<Output>,
        to_write: &mut VecDeque<ConnectionId>,
    ) {
        let unsent_bytes = output.len();
        while !output.is_empty() {
            if unsent_bytes - output.len() >= SEND_BYTES_MAX {
                to_write.push_back(id);
                return self.unsent = Some(output);
            }
            let written = match output.contiguous() {
                Some(bytes) => self.stream.write(&[IoSlice::new(bytes)]),
                None => write_pieces(&mut self.stream, &output),
            };
            match written {
                Ok(bytes @ 1..) => {
                    output.advance(bytes);
                    if !output.is_empty() {
                        core.note_progress(id, &mut output);
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return self.unsent = Some(output);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Ok(0) | Err(_) => break,
            }
        }
        core.sent(id, output);
    }
}

fn write_pieces(stream: &mut impl Stream, output: &Output) -> io::Result<usize> {
    let mut slices = [IoSlice::new(b""); SEND_PIECES_MAX / 4];
    let filled = slices
        .iter_mut()
        .zip(pieces_for_one_send(output))
        .map(|(to, piece)| *to = IoSlice::new(piece));
    let count = filled.count();
    stream.write(&slices[..count])
}
