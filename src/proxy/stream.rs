//! A client's socket.
//!
//! While the budget is short, a connection that holds a part of it must keep moving: it has
//! [`CREDIT`] in hand, and earns more by each byte. One that runs out is closed.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::worker::Worker;
use crate::sys::has_queued_bytes;

const CREDIT: Duration = Duration::from_secs(1);
const BYTES_PER_SEC_MIN: f64 = (128 << 10) as f64;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// In a drain, since the request of a new connection may be on its way.
const FIRST_REQUEST_WAIT: Duration = Duration::from_millis(250);
const DRAIN_PAUSE: Duration = Duration::from_millis(5);
const CLOSE_WAIT: Duration = Duration::from_secs(1);

pub trait Socket: AsyncRead + AsyncWrite + AsRawFd + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + AsRawFd + Send + Sync + Unpin> Socket for T {}

/// The connection was too slow for the memory that it held, or got none in time.
pub struct Stalled;

pub struct Stream {
    socket: Box<dyn Socket>,
    worker: Arc<Worker>,
    /// Set while it holds a part of the budget.
    deadline: Option<Instant>,
    /// Its commands still take effect.
    is_deaf: bool,
    is_new: bool,
}

impl Stream {
    pub fn new(socket: Box<dyn Socket>, worker: Arc<Worker>) -> Self {
        Self { socket, worker, deadline: None, is_deaf: false, is_new: true }
    }

    /// To be called anew after each wait that was not the client's fault.
    #[inline]
    pub fn set_holding(&mut self, is_holding: bool) {
        self.deadline = is_holding.then(|| Instant::now() + CREDIT);
    }

    /// Into the spare room of `input`. Returns 0 at the end, also for an error.
    #[inline]
    pub async fn read(&mut self, input: &mut Vec<u8>) -> Result<usize, Stalled> {
        let reading = self.socket.read_buf(input);
        let bytes = match &mut self.deadline {
            None => reading.await,
            Some(deadline) => Box::pin(paced(reading, deadline, &self.worker)).await?,
        };
        Ok(bytes.unwrap_or(0))
    }

    /// The same between two requests, where a drain ends the input.
    #[inline]
    pub async fn read_first(&mut self, input: &mut Vec<u8>) -> usize {
        let (fd, is_new) = (self.socket.as_raw_fd(), std::mem::take(&mut self.is_new));
        let drained = async {
            self.worker.drain.wait().await;
            Box::pin(until_quiet(fd, is_new)).await
        };
        tokio::select! {
            biased;
            bytes = self.socket.read_buf(input) => return bytes.unwrap_or(0),
            () = drained => {}
        }
        // With TLS it says that nothing was cut off.
        let _ = Box::pin(timeout(CLOSE_WAIT, self.socket.shutdown())).await;
        0
    }

    #[inline]
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Stalled> {
        while !bytes.is_empty() && !self.is_deaf {
            let socket = &mut self.socket;
            // TLS keeps what the socket has not taken.
            let writing = async {
                let written = socket.write(bytes).await?;
                socket.flush().await.map(|()| written)
            };
            let written = match &mut self.deadline {
                None => writing.await,
                Some(deadline) => Box::pin(paced(writing, deadline, &self.worker)).await?,
            };
            match written {
                Ok(written @ 1..) => bytes = &bytes[written..],
                _ => self.is_deaf = true,
            }
        }
        Ok(())
    }

    /// A close with input unread sends a reset, which can overtake the last reply.
    pub async fn close(mut self) {
        let closing = async {
            self.socket.shutdown().await?;
            tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
        };
        let _ = timeout(CLOSE_WAIT, closing).await;
    }
}

async fn until_quiet(fd: RawFd, is_new: bool) {
    if is_new {
        sleep(FIRST_REQUEST_WAIT).await;
    }
    while has_queued_bytes(fd) {
        sleep(DRAIN_PAUSE).await;
    }
}

async fn paced(
    transfer: impl Future<Output = io::Result<usize>>,
    deadline: &mut Instant,
    worker: &Worker,
) -> Result<io::Result<usize>, Stalled> {
    let mut transfer = std::pin::pin!(transfer);
    loop {
        match timeout_at(*deadline, &mut transfer).await {
            Ok(moved) => {
                let earned = *moved.as_ref().unwrap_or(&0) as f64 / BYTES_PER_SEC_MIN;
                *deadline =
                    (*deadline + Duration::from_secs_f64(earned)).min(Instant::now() + CREDIT);
                if *deadline >= Instant::now() || !worker.is_short_of_memory() {
                    return Ok(moved);
                }
                return Err(Stalled);
            }
            Err(_) if worker.is_short_of_memory() => return Err(Stalled),
            Err(_) => *deadline = Instant::now() + CHECK_INTERVAL,
        }
    }
}
