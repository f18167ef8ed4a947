//! The fast transport: one system call for a whole round of sends and receives, and none to poll.
//!
//! Each connection has one multishot receive, which draws on a shared ring of buffers. The kernel
//! defers that work until we enter it, so a server on loopback never has to interrupt this thread.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;
use std::time::Duration;

use io_uring::types::{BufRingEntry, CancelBuilder, Fixed, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::{OnData, Transport};
use crate::bench::error::Failure;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 4096;
const BUFFER_GROUP: u16 = 0;
const BUFFERS: u16 = 256;
/// Not a power of two, or the starts of all buffers would compete for the same cache sets.
const BUFFER_BYTES: usize = 32 * 1024 + 320;
/// Set in the user data of a send. The other bits are the connection.
const SEND: u64 = 1 << 63;

pub struct Uring {
    ring: IoUring,
    inboxes: Inboxes,
    links: Vec<Link>,
}

#[derive(Default)]
struct Link {
    outbox: Vec<u8>,
    /// The kernel reads this for as long as it is not empty.
    sending: Vec<u8>,
    sent_bytes: usize,
}

impl Uring {
    /// The ring takes its own references to the sockets.
    pub fn new(sockets: &[TcpStream]) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        let descriptors: Vec<_> = sockets.iter().map(AsRawFd::as_raw_fd).collect();
        ring.submitter().register_files(&descriptors)?;
        let mut uring = Self {
            inboxes: Inboxes::register(&ring)?,
            ring,
            links: sockets.iter().map(|_| Link::default()).collect(),
        };
        for connection in 0..sockets.len() {
            uring.start_receiving(connection)?;
        }
        uring.submit()?;
        Ok(uring)
    }

    fn start_receiving(&mut self, connection: usize) -> io::Result<()> {
        let receive = opcode::RecvMulti::new(Fixed(connection as u32), BUFFER_GROUP);
        // SAFETY: the entry points at no memory.
        unsafe { self.push(&receive.build().user_data(connection as u64)) }
    }

    fn send_rest(&mut self, connection: usize) -> io::Result<()> {
        let link = &self.links[connection];
        let rest = &link.sending[link.sent_bytes..];
        let length = u32::try_from(rest.len()).unwrap_or(u32::MAX);
        let send = opcode::Send::new(Fixed(connection as u32), rest.as_ptr(), length);
        let send = send.flags(libc::MSG_NOSIGNAL).build();
        // SAFETY: `sending` is left alone until this completes, or until `drop` has cancelled it.
        unsafe { self.push(&send.user_data(SEND | connection as u64)) }
    }

    /// # Safety
    ///
    /// What `entry` points at must stay valid until it completes.
    unsafe fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        if self.ring.submission().is_full() {
            self.submit()?;
        }
        // SAFETY: the caller's promise.
        unsafe { self.ring.submission().push(entry) }.map_err(io::Error::other)
    }

    fn submit(&mut self) -> io::Result<()> {
        ignore_early_return(self.ring.submit())
    }

    fn on_sent(&mut self, connection: usize, result: i32) -> Result<(), Failure> {
        let link = &mut self.links[connection];
        link.sent_bytes += byte_count(result)?;
        if link.sent_bytes < link.sending.len() {
            return Ok(self.send_rest(connection)?);
        }
        link.sending.clear();
        link.sent_bytes = 0;
        self.flush(connection)
    }

    fn on_received(&mut self, done: &cqueue::Entry, on_data: OnData) -> Result<(), Failure> {
        let connection = done.user_data() as usize;
        // Running out of buffers only ends the multishot. The data waits in the socket.
        if done.result() != -libc::ENOBUFS {
            let count = byte_count(done.result())?;
            let buffer = cqueue::buffer_select(done.flags()).ok_or(Failure::Closed)?;
            // SAFETY: this completion hands us the buffer, and it is offered again only below.
            on_data(connection, unsafe { self.inboxes.filled(buffer, count) })?;
            self.inboxes.offer(buffer);
        }
        if !cqueue::more(done.flags()) {
            self.start_receiving(connection)?;
        }
        Ok(())
    }
}

impl Transport for Uring {
    fn outbox(&mut self, connection: usize) -> &mut Vec<u8> {
        &mut self.links[connection].outbox
    }

    fn flush(&mut self, connection: usize) -> Result<(), Failure> {
        let link = &mut self.links[connection];
        if link.sending.is_empty() && !link.outbox.is_empty() {
            std::mem::swap(&mut link.sending, &mut link.outbox);
            self.send_rest(connection)?;
        }
        Ok(())
    }

    fn exchange(&mut self, on_data: OnData) -> Result<bool, Failure> {
        let queue = self.ring.submission();
        let kernel_has_work = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        if kernel_has_work {
            self.submit()?;
        }
        let completed = self.ring.completion().len();
        for _ in 0..completed {
            let Some(done) = self.ring.completion().next() else {
                break;
            };
            if done.user_data() & SEND == 0 {
                self.on_received(&done, on_data)?;
            } else {
                self.on_sent((done.user_data() & !SEND) as usize, done.result())?;
            }
        }
        Ok(kernel_has_work || completed > 0)
    }

    fn sleep(&mut self, limit: Duration) -> io::Result<()> {
        let limit = Timespec::from(limit);
        let args = SubmitArgs::new().timespec(&limit);
        ignore_early_return(self.ring.submitter().submit_with_args(1, &args))
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        let limit = Some(Duration::from_secs(1).into());
        let submitter = self.ring.submitter();
        let cancelled = submitter.register_sync_cancel(limit, CancelBuilder::any());
        // Closing the ring would close the sockets too, but only some time later.
        let _ = submitter.unregister_files();
        match cancelled {
            // The kernel may still be reading these, so they must never be freed.
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                std::mem::forget(std::mem::take(&mut self.links));
            }
            _ if submitter.unregister_buf_ring(BUFFER_GROUP).is_ok() => {
                // SAFETY: the kernel no longer knows the buffers, and nothing runs after `drop`.
                unsafe { self.inboxes.free() }
            }
            _ => {}
        }
    }
}

fn ignore_early_return(outcome: io::Result<usize>) -> io::Result<()> {
    match outcome {
        Err(error) if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::ETIME)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

fn byte_count(result: i32) -> Result<usize, Failure> {
    match result {
        0 => Err(Failure::Closed),
        ..0 => Err(io::Error::from_raw_os_error(-result).into()),
        _ => Ok(result as usize),
    }
}

/// The receive buffers and the ring that offers them. They leak unless freed explicitly.
struct Inboxes {
    /// The kernel writes to this memory, so no reference to the whole of it is ever made.
    shared: NonNull<Shared>,
    tail: u16,
}

/// The kernel wants the ring at the start of a page, and a page may be 64 KiB.
#[repr(C, align(65536))]
struct Shared {
    ring: [BufRingEntry; BUFFERS as usize],
    buffers: [[u8; BUFFER_BYTES]; BUFFERS as usize],
}

impl Inboxes {
    fn register(ring: &IoUring) -> io::Result<Self> {
        // SAFETY: `Shared` holds only integers, for which zero is valid.
        let shared = unsafe { Box::<Shared>::new_zeroed().assume_init() };
        let mut inboxes = Self { shared: Box::leak(shared).into(), tail: 0 };
        let (submitter, address) = (ring.submitter(), inboxes.shared.as_ptr() as u64);
        // SAFETY: the ring has `BUFFERS` entries, and is freed only once it is unregistered.
        match unsafe { submitter.register_buf_ring_with_flags(address, BUFFERS, BUFFER_GROUP, 0) } {
            Ok(()) => (0..BUFFERS).for_each(|buffer| inboxes.offer(buffer)),
            Err(error) => {
                // SAFETY: the kernel did not take the memory, and `inboxes` ends here.
                unsafe { inboxes.free() };
                return Err(error);
            }
        }
        Ok(inboxes)
    }

    fn offer(&mut self, buffer: u16) {
        let shared = self.shared.as_ptr();
        let slot = usize::from(self.tail % BUFFERS);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the ring has a slot for every buffer and this buffer is not in it, so the kernel
        // is done with the slot at the tail. It reads the slot only after the tail moves.
        unsafe {
            let entry = &mut (*shared).ring[slot];
            entry.set_addr(&raw mut (*shared).buffers[usize::from(buffer)] as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(buffer);
            BufRingEntry::publish_tail(shared.cast(), self.tail);
        }
    }

    /// # Safety
    ///
    /// A completion must have handed `buffer` over since it was last offered.
    unsafe fn filled(&self, buffer: u16, count: usize) -> &[u8] {
        // SAFETY: by the caller's promise the kernel is not writing to this buffer.
        let whole = unsafe { &(*self.shared.as_ptr()).buffers[usize::from(buffer)] };
        &whole[..count]
    }

    /// # Safety
    ///
    /// Neither the kernel nor the caller may use the buffers again.
    unsafe fn free(&mut self) {
        // SAFETY: the pointer came from a box, and by the caller's promise this is its last use.
        drop(unsafe { Box::from_raw(self.shared.as_ptr()) });
    }
}
