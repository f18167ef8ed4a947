//! An io_uring behind a safe interface: it owns whatever the kernel is still using.
#![allow(unsafe_code)]

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use super::buffers::{self, Buffers};
use crate::exchange::Output;
use crate::flash::Data;
use crate::io::pieces_for_one_send;
use crate::worker::{ConnectionId, Job};

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 4096;
/// See [`Ring::wait_outside`].
const INSIDE_WAIT_MAX: Duration = Duration::from_millis(1);
const TRANSFER_WAIT: Duration = Duration::from_secs(5);
const CANCEL_WAIT: Duration = Duration::from_secs(1);

/// The upper half of a request's user data. The lower is a connection, a listener, a watch or a job.
mod kind {
    pub const RECEIVE: u64 = 0;
    pub const SEND: u64 = 1;
    pub const ACCEPT: u64 = 2;
    pub const WATCH: u64 = 3;
    pub const CANCEL: u64 = 4;
    pub const TRANSFER: u64 = 5;
}

/// `more` says that the request stays armed.
pub enum Completion<'a> {
    /// No bytes mean the end of input.
    Received {
        id: ConnectionId,
        bytes: io::Result<&'a [u8]>,
        more: bool,
    },
    /// The output has been advanced by what was sent.
    Sent {
        id: ConnectionId,
        output: Box<Output>,
        failed: bool,
    },
    Accepted {
        listener: usize,
        socket: io::Result<OwnedFd>,
        more: bool,
    },
    Readable {
        watch: usize,
        more: bool,
    },
    Transferred {
        job: Job,
        result: io::Result<()>,
    },
}

/// What the kernel reads during a send in several pieces.
struct Message {
    header: libc::msghdr,
    pieces: Vec<libc::iovec>,
}

struct Sending {
    output: Box<Output>,
    message: Option<Box<Message>>,
}

pub struct Ring {
    ring: IoUring,
    buffers: ManuallyDrop<Buffers>,
    /// By connection.
    sends: ManuallyDrop<Vec<Option<Sending>>>,
    /// For the disks, with the places that are vacant.
    jobs: ManuallyDrop<Vec<Option<Job>>>,
    vacant_jobs: Vec<usize>,
    #[allow(clippy::vec_box, reason = "the kernel holds a message's address")]
    spare_messages: Vec<Box<Message>>,
    /// Before Linux 6.15, a thread that waits in the ring always counts as waiting for I/O. There,
    /// a long wait is for this event descriptor instead.
    alarm: Option<OwnedFd>,
}

impl Ring {
    /// Must be used on the thread that made it. Without deferred task work, which came in
    /// Linux 6.1, completions are posted at the thread's next system call.
    pub fn new(buffer_bytes: usize) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_taskrun_flag().setup_submit_all().setup_cqsize(COMPLETIONS);
        let deferring =
            builder.clone().setup_single_issuer().setup_defer_taskrun().build(SUBMISSIONS);
        let ring = deferring.or_else(|_| builder.setup_coop_taskrun().build(SUBMISSIONS))?;
        // SAFETY: `drop` frees the buffers only once every request is cancelled.
        let buffers = unsafe { Buffers::register(&ring.submitter(), buffer_bytes) }
            .map_err(|error| io::Error::new(error.kind(), format!("no buffer ring: {error}")))?;
        let (buffers, sends) = (ManuallyDrop::new(buffers), ManuallyDrop::default());
        let (jobs, vacant_jobs, spare_messages) = Default::default();
        let mut this =
            Self { ring, buffers, sends, jobs, vacant_jobs, spare_messages, alarm: None };
        if !this.ring.params().is_feature_no_iowait() {
            this.set_alarm()?;
        }
        Ok(this)
    }

    pub fn set_alarm(&mut self) -> io::Result<()> {
        let alarm = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        self.ring.completion().disable_eventfd();
        self.ring.submitter().register_eventfd(alarm.as_raw_fd())?;
        self.alarm = Some(alarm);
        Ok(())
    }

    /// # Safety
    ///
    /// Memory that the request names must be owned by the ring until it completes.
    unsafe fn push(&mut self, entry: squeue::Entry, kind: u64, subject: u32) -> io::Result<()> {
        let entry = entry.user_data(kind << 32 | u64::from(subject));
        // SAFETY: the caller's promise.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            tolerate(self.ring.submit())?;
        }
        Ok(())
    }

    pub fn accept(&mut self, listener: usize, fd: BorrowedFd) -> io::Result<()> {
        let entry = opcode::AcceptMulti::new(Fd(fd.as_raw_fd())).flags(libc::SOCK_CLOEXEC).build();
        // SAFETY: it names no memory.
        unsafe { self.push(entry, kind::ACCEPT, listener as u32) }
    }

    pub fn cancel_accept(&mut self, listener: usize) -> io::Result<()> {
        let entry = opcode::AsyncCancel::new(kind::ACCEPT << 32 | listener as u64).build();
        // SAFETY: it names no memory.
        unsafe {
            self.push(entry.flags(squeue::Flags::SKIP_SUCCESS), kind::CANCEL, listener as u32)
        }
    }

    /// Completes on every arrival, so an event descriptor need not be read.
    pub fn watch(&mut self, watch: usize, fd: BorrowedFd) -> io::Result<()> {
        let entry =
            opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLIN as u32).multi(true).build();
        // SAFETY: it names no memory.
        unsafe { self.push(entry, kind::WATCH, watch as u32) }
    }

    /// With `bytes_max`, it completes only once.
    pub fn receive(
        &mut self,
        id: ConnectionId,
        fd: BorrowedFd,
        bytes_max: Option<usize>,
    ) -> io::Result<()> {
        let fd = Fd(fd.as_raw_fd());
        let entry = match bytes_max {
            None => opcode::RecvMulti::new(fd, buffers::GROUP).build(),
            Some(bytes) => opcode::Recv::new(fd, std::ptr::null_mut(), bytes as u32)
                .buf_group(buffers::GROUP)
                .build()
                .flags(squeue::Flags::BUFFER_SELECT),
        };
        // SAFETY: it uses only the ring's buffers.
        unsafe { self.push(entry, kind::RECEIVE, id.0) }
    }

    pub fn cancel_receive(&mut self, id: ConnectionId) -> io::Result<()> {
        let entry = opcode::AsyncCancel::new(kind::RECEIVE << 32 | u64::from(id.0)).build();
        // SAFETY: it names no memory.
        unsafe { self.push(entry.flags(squeue::Flags::SKIP_SUCCESS), kind::CANCEL, id.0) }
    }

    /// A connection has one send at a time.
    pub fn send(
        &mut self,
        id: ConnectionId,
        fd: BorrowedFd,
        output: Box<Output>,
    ) -> io::Result<()> {
        let fd = Fd(fd.as_raw_fd());
        let mut message = None;
        let entry = if let Some(bytes) = output.contiguous() {
            opcode::Send::new(fd, bytes.as_ptr(), bytes.len() as u32)
                .flags(libc::MSG_NOSIGNAL)
                .build()
        } else {
            let header = &message.insert(self.message_for(&output)).header;
            opcode::SendMsg::new(fd, header).flags(libc::MSG_NOSIGNAL as u32).build()
        };
        if self.sends.len() <= id.index() {
            self.sends.resize_with(id.index() + 1, || None);
        }
        assert!(self.sends[id.index()].is_none());
        self.sends[id.index()] = Some(Sending { output, message });
        // SAFETY: the output and the message are boxed, and stay in `sends` until completion.
        unsafe { self.push(entry, kind::SEND, id.0) }
    }

    pub fn transfer(&mut self, fd: BorrowedFd, mut job: Job) -> io::Result<()> {
        let (fd, offset, len) =
            (Fd(fd.as_raw_fd()), job.transfer.offset, job.transfer.bytes().len() as u32);
        let entry = match &mut job.transfer.data {
            Data::Read(buffer) => opcode::Read::new(fd, buffer.as_bytes_mut().as_mut_ptr(), len)
                .offset(offset)
                .build(),
            Data::Write(buffer) => {
                opcode::Write::new(fd, buffer.as_bytes().as_ptr(), len).offset(offset).build()
            }
        };
        let number = self.vacant_jobs.pop().unwrap_or(self.jobs.len());
        let len = self.jobs.len().max(number + 1);
        self.jobs.resize_with(len, || None);
        self.jobs[number] = Some(job);
        // SAFETY: the buffer is on the heap, and its job stays in `jobs` until completion.
        unsafe { self.push(entry, kind::TRANSFER, number as u32) }
    }

    fn message_for(&mut self, output: &Output) -> Box<Message> {
        let mut message = self.spare_messages.pop().unwrap_or_else(|| {
            // SAFETY: zeros are an empty header.
            Box::new(Message { header: unsafe { std::mem::zeroed() }, pieces: Vec::new() })
        });
        let piece =
            |bytes: &[u8]| libc::iovec { iov_base: bytes.as_ptr() as _, iov_len: bytes.len() };
        message.pieces.clear();
        message.pieces.extend(pieces_for_one_send(output).map(piece));
        message.header.msg_iov = message.pieces.as_mut_ptr();
        message.header.msg_iovlen = message.pieces.len() as _;
        message
    }

    pub fn has_queued(&mut self) -> bool {
        !self.ring.submission().is_empty()
    }

    /// Submits what is queued, and waits up to `timeout` for a completion.
    pub fn submit_and_wait(&mut self, timeout: Duration) -> io::Result<()> {
        if self.alarm.is_none() || timeout <= INSIDE_WAIT_MAX {
            return self.enter(timeout);
        }
        self.enter(INSIDE_WAIT_MAX)?;
        if self.ring.completion().is_empty() {
            self.wait_outside(timeout - INSIDE_WAIT_MAX)?;
        }
        Ok(())
    }

    #[inline]
    fn enter(&mut self, timeout: Duration) -> io::Result<()> {
        // Deferred work runs only in a call that asks for completions, even for none.
        let mut flags = EnterFlags::GETEVENTS;
        let queued = self.ring.submission().len() as u32;
        let submitter = self.ring.submitter();
        if timeout.is_zero() {
            // SAFETY: no argument is passed, and queued requests were checked by `push`.
            return tolerate(unsafe { submitter.enter::<()>(queued, 0, flags.bits(), None) });
        }
        flags |= EnterFlags::EXT_ARG;
        flags.set(EnterFlags::NO_IOWAIT, self.alarm.is_none());
        let timespec = Timespec::from(timeout);
        let arguments = SubmitArgs::new().timespec(&timespec);
        // SAFETY: `SubmitArgs` is the argument that `EXT_ARG` announces, and outlives the call.
        tolerate(unsafe { submitter.enter(queued, 1, flags.bits(), Some(&arguments)) })
    }

    /// It costs four more system calls, so only a core that has been idle for a while waits here.
    #[cold]
    fn wait_outside(&mut self, timeout: Duration) -> io::Result<()> {
        self.ring.completion().enable_eventfd();
        // What came before the alarm was on has not rung it.
        self.enter(Duration::ZERO)?;
        if let Some(alarm) = &self.alarm
            && self.ring.completion().is_empty()
        {
            let _ =
                poll(&mut [PollFd::new(alarm, PollFlags::IN)], timeout.try_into().ok().as_ref());
            let _ = rustix::io::read(alarm, &mut [0; 8]);
        }
        self.ring.completion().disable_eventfd();
        self.enter(Duration::ZERO)
    }

    /// Passes the next completion to `handle`. Returns `None` when there is none.
    #[inline]
    pub fn complete<T>(&mut self, handle: impl FnOnce(Completion) -> T) -> Option<T> {
        const SPARE_MESSAGES_MAX: usize = 64;
        let entry = self.ring.completion().find(|entry| entry.user_data() >> 32 != kind::CANCEL)?;
        let (subject, more) = (entry.user_data() as u32, cqueue::more(entry.flags()));
        let id = ConnectionId(subject);
        let result = usize::try_from(entry.result())
            .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
        Some(match entry.user_data() >> 32 {
            kind::RECEIVE => {
                self.buffers.consume(entry.flags(), *result.as_ref().unwrap_or(&0), |bytes| {
                    handle(Completion::Received { id, bytes: result.map(|_| bytes), more })
                })
            }
            kind::SEND => {
                let Sending { mut output, message } =
                    self.sends[id.index()].take().expect("a send");
                if self.spare_messages.len() < SPARE_MESSAGES_MAX {
                    self.spare_messages.extend(message);
                }
                output.advance(*result.as_ref().unwrap_or(&0));
                handle(Completion::Sent { id, output, failed: !matches!(result, Ok(1..)) })
            }
            kind::TRANSFER => {
                let job = self.jobs[id.index()].take().expect("a transfer");
                self.vacant_jobs.push(id.index());
                let is_whole = |bytes| bytes == job.transfer.bytes().len();
                let result = result.and_then(|it| {
                    is_whole(it).then_some(()).ok_or(io::ErrorKind::UnexpectedEof.into())
                });
                handle(Completion::Transferred { job, result })
            }
            kind::ACCEPT => {
                // SAFETY: the kernel has just made this descriptor for us.
                let socket = result.map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) });
                handle(Completion::Accepted { listener: subject as usize, socket, more })
            }
            _ => handle(Completion::Readable { watch: subject as usize, more }),
        })
    }
}

/// A time-out, a signal or a passing lack of room only means that the loop comes round again.
fn tolerate(result: io::Result<usize>) -> io::Result<()> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)) => Ok(()),
        _ => result.map(drop),
    }
}

impl Drop for Ring {
    /// If the kernel does not let go of the buffers, they are leaked.
    fn drop(&mut self) {
        // A transfer that the disk has begun cannot be cancelled.
        let is_transferring = |ring: &Self| ring.jobs.len() > ring.vacant_jobs.len();
        let start = Instant::now();
        while is_transferring(self) && start.elapsed() < TRANSFER_WAIT {
            let _ = self.enter(INSIDE_WAIT_MAX);
            while self.complete(|_| ()).is_some() {}
        }
        if !is_transferring(self) {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.jobs) };
        }
        let cancelled = self
            .ring
            .submitter()
            .register_sync_cancel(Some(CANCEL_WAIT.into()), CancelBuilder::any());
        if cancelled.is_ok()
            || cancelled.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        {
            // Cancelled requests hold their sockets open until their completions are posted.
            let _ = self.ring.submitter().unregister_buf_ring(buffers::GROUP);
            // SAFETY: no argument is passed and nothing is submitted. After it, no request is
            // left, and the two fields are not used again.
            unsafe {
                let _ = self.ring.submitter().enter::<libc::sigset_t>(0, 0, 1, None);
                ManuallyDrop::drop(&mut self.buffers);
                ManuallyDrop::drop(&mut self.sends);
            }
        }
    }
}
