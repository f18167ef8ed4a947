//! A TCP relay in front of a server. It keeps its port while it plays dead.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::rig::eventually;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Pass,
    /// Closes every connection.
    Cut,
    /// Holds back requests that contain this text, and those behind them, until the mode changes.
    Hold(&'static str),
    Delay(Duration),
}

pub struct Relay {
    pub address: SocketAddr,
    mode: watch::Sender<Mode>,
    server: watch::Sender<SocketAddr>,
    holds: Arc<AtomicUsize>,
}

impl Relay {
    pub async fn start(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, (mode, modes)) = (listener.local_addr().unwrap(), watch::channel(Mode::Pass));
        let (server, servers) = watch::channel(server);
        let relay = Self { address, mode, server, holds: Arc::default() };
        let holds = relay.holds.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, *servers.borrow(), modes.clone(), holds.clone()));
            }
        });
        relay
    }

    pub fn set(&self, mode: Mode) {
        self.holds.store(0, SeqCst);
        self.mode.send_replace(mode);
    }

    /// For new connections, as if the server had restarted.
    pub fn lead_to(&self, server: SocketAddr) {
        self.server.send_replace(server);
    }

    pub async fn until_holding(&self) {
        eventually("a request is held", async || self.holds.load(SeqCst) > 0).await;
    }
}

async fn carry(
    mut client: TcpStream,
    server: SocketAddr,
    mut modes: watch::Receiver<Mode>,
    holds: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut requests, mut to_client), (mut replies, mut to_server)) =
        (client.split(), server.split());
    let mut cuts = modes.clone();
    let forward = async {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length @ 1.. = requests.read(&mut buffer).await? else { return Ok(()) };
            let mode = *modes.borrow();
            match mode {
                Mode::Hold(text) if String::from_utf8_lossy(&buffer[..length]).contains(text) => {
                    holds.fetch_add(1, SeqCst);
                    drop(modes.wait_for(|now| *now != mode).await);
                }
                Mode::Delay(delay) => tokio::time::sleep(delay).await,
                _ => {}
            }
            to_server.write_all(&buffer[..length]).await?;
        }
    };
    tokio::select! {
        biased;
        () = async { drop(cuts.wait_for(|mode| *mode == Mode::Cut).await) } => Ok(()),
        result = forward => result,
        result = tokio::io::copy(&mut replies, &mut to_client) => result.map(drop),
    }
}
