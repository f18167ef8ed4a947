//! The driver on the glommio runtime. One task serves every socket of its core.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;
use futures_lite::future::BoxedLocal;
use futures_lite::{AsyncRead, AsyncWrite, FutureExt};
use glommio::net::{TcpListener, TcpStream, UdpSocket, UnixStream};
use glommio::{LocalExecutorBuilder, Placement};
use socket2::{SockAddr, Socket, Type};

use super::readiness::{ACCEPTS_MAX, Stream, Streams};
use super::{Core, Sockets};
use crate::worker::ConnectionId;

/// The pool for direct file I/O, which we do not use.
const IO_MEMORY_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
enum Source {
    Bell,
    Listeners,
    /// A UDP socket, whose watch is polled in every turn.
    Datagrams,
    Connection(ConnectionId),
}

/// Tells the task which source woke it.
struct Signal {
    source: Source,
    woken: Arc<SegQueue<Source>>,
    task: Waker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.woken.push(self.source);
        self.task.wake_by_ref();
    }
}

struct GlommioSocket {
    /// Reading and writing are the same for a Unix socket.
    stream: TcpStream,
    waker: Waker,
    is_watched: bool,
}

fn ready<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
    match poll {
        Poll::Ready(result) => result,
        Poll::Pending => Err(ErrorKind::WouldBlock.into()),
    }
}

impl Stream for GlommioSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (mut stream, context) =
            (Pin::new(&mut self.stream), &mut Context::from_waker(&self.waker));
        let bytes = ready(stream.as_mut().poll_read(context, buffer))?;
        if bytes == 0 || bytes == buffer.len() {
            return Ok(bytes);
        }
        // After a short read glommio watches the socket, so this only leaves it our waker.
        let again = stream.poll_read(context, &mut buffer[bytes..]);
        self.is_watched = again.is_pending();
        Ok(bytes + ready(again).unwrap_or(0))
    }

    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        let (stream, context) = (Pin::new(&mut self.stream), &mut Context::from_waker(&self.waker));
        ready(match pieces {
            [piece] => stream.poll_write(context, piece),
            _ => stream.poll_write_vectored(context, pieces),
        })
    }

    fn short_read_drains(&self) -> bool {
        self.is_watched
    }
}

#[allow(unsafe_code)]
fn adopt<T: FromRawFd>(fd: impl Into<OwnedFd>) -> T {
    // SAFETY: the descriptor is open, and its ownership passes on.
    unsafe { T::from_raw_fd(fd.into().into_raw_fd()) }
}

#[allow(unsafe_code)]
fn disown(stream: TcpStream) -> OwnedFd {
    // SAFETY: the stream gives up its descriptor, which is open.
    unsafe { OwnedFd::from_raw_fd(stream.into_raw_fd()) }
}

pub fn serve(core: Core, sockets: Sockets, started: impl FnOnce()) -> io::Result<Core> {
    // glommio panics where io_uring is refused, so ask the kernel first.
    io_uring::IoUring::new(1)?;
    let builder = LocalExecutorBuilder::new(Placement::Unbound)
        .io_memory(IO_MEMORY_BYTES)
        .spin_before_park(core.wiring.shared.facts.config.busy_poll.unwrap_or_default());
    let executor = builder.make().map_err(|error| io::Error::other(error.to_string()))?;
    let udp = core.datagrams.sockets().map(|socket| socket.try_clone_to_owned());
    let udp = udp.collect::<io::Result<_>>()?;
    let alarm = Alarm::start(&core)?;
    started();
    Ok(executor.run(run(core, sockets, udp, alarm)))
}

async fn run(mut core: Core, sockets: Sockets, udp: Vec<OwnedFd>, mut alarm: Alarm) -> Core {
    let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let woken = Arc::new(SegQueue::new());
    let waker_for =
        |source| Waker::from(Arc::new(Signal { source, woken: woken.clone(), task: task.clone() }));
    let inherited = &core.wiring.shared.facts.config.inherited_listeners;
    let mut listeners: Vec<_> =
        sockets.listeners.into_iter().map(|it| Listener::new(it, inherited)).collect();
    let watch = |socket| Watch { socket: Rc::new(adopt(socket)), peek: None };
    let mut watches: Vec<_> = udp.into_iter().map(watch).collect();
    let datagram_waker = waker_for(Source::Datagrams);
    let add = |streams: &mut Streams<_>, (id, socket)| {
        let waker = waker_for(Source::Connection(id));
        streams.add(
            id,
            GlommioSocket { stream: adopt::<TcpStream>(socket), waker, is_watched: false },
        );
    };
    let mut bell: UnixStream = adopt(sockets.bell);
    let (bell_waker, listener_waker) = (waker_for(Source::Bell), waker_for(Source::Listeners));
    woken.push(Source::Bell);
    woken.push(Source::Listeners);

    let mut streams = Streams::<GlommioSocket>::new();
    while !core.is_stopping() {
        core.note_awake();
        let mut may_accept = core.resumes_accepting();
        while let Some(source) = woken.pop() {
            match source {
                Source::Bell => silence(&mut bell, &bell_waker),
                Source::Listeners => may_accept = true,
                Source::Datagrams => {}
                Source::Connection(id) => streams.on_event(&mut core, id, true),
            }
        }
        if core.stops_accepting() {
            listeners.retain_mut(Listener::prepare_to_close);
        }
        listeners.retain(|listener| {
            let context = &mut Context::from_waker(&listener_waker);
            for accepted in (1..=ACCEPTS_MAX).take_while(|_| may_accept) {
                match listener.socket.poll_accept(context) {
                    Poll::Ready(Ok(stream)) => {
                        let admitted = core.accept(listener.index, disown(stream));
                        admitted.into_iter().for_each(|it| add(&mut streams, it));
                    }
                    Poll::Ready(Err(error)) => {
                        core.pause_accepting(&error.into());
                        return !listener.is_closing;
                    }
                    Poll::Pending => break,
                }
                if listener.is_closing {
                    return false;
                } else if accepted == ACCEPTS_MAX {
                    woken.push(Source::Listeners);
                }
            }
            true
        });
        while let Some(admitted) = core.next_dealt() {
            add(&mut streams, admitted);
        }
        streams.turn(&mut core, |socket| disown(socket.stream));
        for (port, watch) in watches.iter_mut().enumerate() {
            if core.datagrams.is_drained(port) && watch.is_readable(&datagram_waker) {
                core.datagrams.note_readable(port);
            }
        }
        let is_busy = streams.has_work() || !woken.is_empty() || core.is_stopping();
        let timeout = core.prepare_to_sleep(is_busy, false);
        if timeout.is_zero() {
            // A plain yield would run this task again without a look at the sockets, for up to
            // 100 ms. So it waits for a ring of its own.
            silence(&mut bell, &bell_waker);
            core.wiring.doorbells[core.number].ring();
            let mut has_waited = false;
            poll_fn(|_| {
                if std::mem::replace(&mut has_waited, true) {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                }
            })
            .await;
        } else {
            alarm.set(timeout);
            poll_fn(|_| if woken.is_empty() { Poll::Pending } else { Poll::Ready(()) }).await;
        }
    }
    core
}

struct Listener {
    index: usize,
    socket: TcpListener,
    /// If it came from systemd, and so outlasts the server.
    lasting_address: Option<SockAddr>,
    is_closing: bool,
}

impl Listener {
    fn new((index, socket): (usize, Socket), inherited: &[usize]) -> Self {
        let lasting_address = socket.local_addr().ok().filter(|_| inherited.contains(&index));
        Self { index, socket: adopt(socket), lasting_address, is_closing: false }
    }

    /// glommio's accept in the ring cannot be taken back without losing a client that comes just then.
    /// So a connection of our own completes it. Returns whether that is still to be accepted.
    fn prepare_to_close(&mut self) -> bool {
        const PATIENCE: Duration = Duration::from_millis(50);
        let knock = |it: &SockAddr| {
            Socket::new(it.domain(), Type::STREAM, None)?.connect_timeout(it, PATIENCE)
        };
        self.is_closing = self.lasting_address.as_ref().is_some_and(|it| knock(it).is_ok());
        self.is_closing
    }
}

/// Reads the rings so far, and leaves the waker for the next.
fn silence(bell: &mut UnixStream, waker: &Waker) {
    let context = &mut Context::from_waker(waker);
    while let Ok(1..) = ready(Pin::new(&mut *bell).poll_read(context, &mut [0; 256])) {}
}

/// glommio reports no readiness, but a peek completes when a datagram is there.
struct Watch {
    socket: Rc<UdpSocket>,
    peek: Option<BoxedLocal<()>>,
}

impl Watch {
    fn is_readable(&mut self, waker: &Waker) -> bool {
        self.peek.get_or_insert_with(|| {
            let socket = self.socket.clone();
            async move { drop(socket.peek_from(&mut [0]).await) }.boxed_local()
        });
        self.peek.take_if(|peek| peek.poll(&mut Context::from_waker(waker)).is_ready()).is_some()
    }
}

/// Rings the core's bell from a thread of its own, since glommio scans its whole timer wheel on
/// each turn while any timer is set.
struct Alarm {
    times: mpsc::Sender<Instant>,
    set_for: Instant,
}

impl Alarm {
    /// The thread ends when the alarm is dropped.
    fn start(core: &Core) -> io::Result<Self> {
        let (times, inbox) = mpsc::channel::<Instant>();
        let (wiring, number) = (core.wiring.clone(), core.number);
        thread::Builder::new().name(format!("alarm-{number}")).spawn(move || {
            while let Ok(mut at) = inbox.recv() {
                loop {
                    match inbox.recv_timeout(at.saturating_duration_since(Instant::now())) {
                        Ok(other) => at = other,
                        Err(RecvTimeoutError::Timeout) => break wiring.doorbells[number].ring(),
                        Err(RecvTimeoutError::Disconnected) => return,
                    }
                }
            }
        })?;
        Ok(Self { times, set_for: Instant::now() })
    }

    /// A pending alarm is changed only to ring sooner. Ringing early costs one idle tick.
    fn set(&mut self, timeout: Duration) {
        let now = Instant::now();
        if self.set_for <= now || now + timeout + Duration::from_millis(1) < self.set_for {
            self.set_for = now + timeout;
            let _ = self.times.send(self.set_for);
        }
    }
}
