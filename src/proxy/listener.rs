//! Accepting connections, and dealing each to the worker that has the fewest.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustls::ServerConfig;
use socket2::Socket;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsAcceptor;

use super::report::Proxy;
use super::session::Session;
use super::stream;
use super::worker::{Count, Current, Entrance, Worker};
use crate::config::Address;
use crate::io::listen::{self, SocketFile};

const BACKLOG: i32 = 4096;
const HANDSHAKE_WAIT: Duration = Duration::from_secs(10);
/// After a failure, such as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: Listening,
    /// With the port in use.
    pub address: Address,
}

enum Listening {
    Tcp(TcpListener),
    Unix { listener: UnixListener, _file: SocketFile },
}

/// What a listener's connections get.
pub struct Welcome {
    pub tls: Current<Option<Arc<ServerConfig>>>,
    /// By worker.
    pub entrances: Vec<Arc<Current<Entrance>>>,
}

impl Listener {
    pub fn bind(mut address: Address) -> io::Result<Self> {
        let socket = match &mut address {
            Address::Unix { path, mode } => {
                let (socket, _file) = listen::unix(path, *mode, BACKLOG)?;
                Listening::Unix { listener: UnixListener::from_std(socket.into())?, _file }
            }
            Address::Tcp(address) | Address::Udp(address) => Listening::Tcp(TcpListener::from_std(
                listen::tcp(address, 1, BACKLOG)?.remove(0).into(),
            )?),
        };
        Ok(Self { socket, address })
    }

    /// The socket belongs to no runtime yet.
    async fn accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        Ok(match &self.socket {
            Listening::Tcp(listener) => {
                let (socket, peer) = listener.accept().await?;
                (socket.into_std()?.into(), Some(peer))
            }
            Listening::Unix { listener, .. } => {
                (listener.accept().await?.0.into_std()?.into(), None)
            }
        })
    }

    pub async fn run(self, proxy: Arc<Proxy>, welcome: Arc<Welcome>) {
        loop {
            match self.accept().await {
                Ok(accepted) => self.deal(accepted, &proxy, &welcome),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    log::debug!("cannot accept on {}: {error}", self.address);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn deal(
        &self,
        (mut socket, peer): (Socket, Option<SocketAddr>),
        proxy: &Arc<Proxy>,
        welcome: &Welcome,
    ) {
        let pairs = proxy.workers.iter().zip(&welcome.entrances);
        let least = pairs.min_by_key(|(worker, _)| worker.connections.load(Relaxed));
        let Some((worker, entrance)) = least else { return };
        if proxy.connections() >= proxy.connections_max.load(Relaxed) {
            worker.add(Count::RejectedConnections, 1);
            let _ = socket.write(b"ERROR Too many open connections\r\n");
            return;
        }
        worker.add(Count::Connections, 1);
        worker.connections.fetch_add(1, Relaxed);
        let is_tcp = matches!(self.address, Address::Tcp(_));
        let tls = (*welcome.tls.get()).clone().filter(|_| is_tcp);
        let (shared, entrance) = ((proxy.clone(), worker.clone()), entrance.clone());
        worker.runtime.spawn(async move {
            let (worker, has_tls): (Arc<Worker>, _) = (shared.1.clone(), tls.is_some());
            match Box::pin(greet(socket.into(), is_tcp, tls)).await {
                Ok(socket) => Session::new((socket, peer), shared, entrance).run().await,
                Err(error) => {
                    worker.add(Count::FailedHandshakes, has_tls.into());
                    log::debug!(
                        "a connection failed at its start: {}",
                        error.to_string().escape_debug()
                    );
                }
            }
            worker.connections.fetch_sub(1, Relaxed);
        });
    }
}

async fn greet(
    socket: OwnedFd,
    is_tcp: bool,
    tls: Option<Arc<ServerConfig>>,
) -> io::Result<Box<dyn stream::Socket>> {
    if !is_tcp {
        return Ok(Box::new(UnixStream::from_std(socket.into())?));
    }
    let socket = TcpStream::from_std(socket.into())?;
    let Some(tls) = tls else { return Ok(Box::new(socket)) };
    let handshake = TlsAcceptor::from(tls).accept(socket);
    Ok(Box::new(tokio::time::timeout(HANDSHAKE_WAIT, handshake).await??))
}
