//! The fast transport: one system call for a whole round of sends and receives, and none to poll.
//!
//! Each connection has one multishot receive, which draws on a shared ring of buffers. The kernel
//! defers that work until we enter it, so a server on loopback never has to interrupt this thread.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fixed, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::inboxes::{BUFFER_GROUP, Inboxes};
use super::{OnData, Transport};
use crate::bench::error::Failure;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 4096;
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
        let ring = new_ring()?;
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

pub fn new_ring() -> io::Result<IoUring> {
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_taskrun_flag()
        .setup_cqsize(COMPLETIONS)
        .build(SUBMISSIONS)
}

pub fn ignore_early_return(outcome: io::Result<usize>) -> io::Result<()> {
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
