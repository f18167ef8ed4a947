//! The HTTP side of `--metrics`: Prometheus metrics, a health check and a status page.
//!
//! One thread moves the bytes of every connection and never blocks. Two more put questions to the
//! cores, so that a health check waits neither for a client nor for a scrape.

mod connection;
pub mod http;
mod inquiry;
pub mod prometheus;
mod routes;
mod serve;
mod sheet;
mod status;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use mio::Waker;
use socket2::{Domain, Socket, Type};

use crate::io::{Wiring, once_released};
use serve::HttpServer;

/// The connections, one that is about to replace another, the listener, the poller and its waker.
pub const FILES: usize = serve::CONNECTIONS_MAX + 4;
const BACKLOG: i32 = 128;

/// `address` gets the port in use.
pub fn bind(address: &mut SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(*address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    once_released(|| socket.bind(&(*address).into()))?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from(socket);
    *address = listener.local_addr()?;
    Ok(listener)
}

/// Dropping it closes the port and every connection, and ends the threads.
pub struct Admin {
    stopping: Arc<AtomicBool>,
    waker: Arc<Waker>,
    thread: Option<JoinHandle<()>>,
}

impl Admin {
    pub fn start(
        listener: TcpListener,
        wiring: &Arc<Wiring>,
        shows_keys: bool,
    ) -> io::Result<Self> {
        let (server, waker) = HttpServer::new(listener, wiring, shows_keys)?;
        let stopping = Arc::<AtomicBool>::default();
        let thread = thread::Builder::new().name("http".into()).spawn({
            let stopping = stopping.clone();
            move || {
                if let Err(error) = server.run(&stopping) {
                    log::error!("--metrics has stopped: {error}");
                }
            }
        })?;
        Ok(Self { stopping, waker, thread: Some(thread) })
    }
}

impl Drop for Admin {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        let _ = self.waker.wake();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
