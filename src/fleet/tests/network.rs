//! Datagrams in memory and in virtual time, with delay, loss and partitions.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::time::{Instant, sleep_until};

use crate::fleet::frame::DATAGRAM_BYTES_MAX;
use crate::fleet::seeds::Scout;
use crate::fleet::wire::Network;

const DELAY: Duration = Duration::from_millis(1);
/// As a socket's buffer.
const QUEUED_MAX: usize = 512;

type Datagram = (Instant, SocketAddr, Vec<u8>);

pub struct Links {
    pub loss: f64,
    /// Only nodes on one side reach each other. The default is 0.
    pub sides: HashMap<SocketAddr, usize>,
    pub sent_bytes: usize,
    /// It panics at its next datagram.
    pub broken: Option<SocketAddr>,
    /// Every datagram and where it went, while this is `Some`.
    pub recording: Option<Vec<(SocketAddr, Vec<u8>)>>,
    /// What a name resolves to, and how long that takes.
    pub names: HashMap<String, (SocketAddr, Duration)>,
    pub forwards: HashMap<SocketAddr, SocketAddr>,
    random: fastrand::Rng,
    ports: HashMap<SocketAddr, Sender<Datagram>>,
}

pub struct Port {
    address: SocketAddr,
    links: Arc<Mutex<Links>>,
    inbox: Receiver<Datagram>,
    next: Option<Datagram>,
}

impl Links {
    pub fn new(seed: u64) -> Arc<Mutex<Self>> {
        let (sides, ports, random) =
            (HashMap::new(), HashMap::new(), fastrand::Rng::with_seed(seed));
        Arc::new(Mutex::new(Self {
            loss: 0.0,
            sides,
            sent_bytes: 0,
            broken: None,
            recording: None,
            names: HashMap::new(),
            forwards: HashMap::new(),
            random,
            ports,
        }))
    }

    pub fn inject(&self, to: SocketAddr, datagram: Vec<u8>) {
        self.ports[&to].try_send((Instant::now(), to, datagram)).unwrap();
    }
}

#[async_trait]
impl Scout for Mutex<Links> {
    async fn resolve(&self, name: &str) -> std::io::Result<Vec<SocketAddr>> {
        let entry = self.lock().unwrap().names.get(name).copied();
        let (address, delay) = entry.ok_or(std::io::ErrorKind::NotFound)?;
        tokio::time::sleep(delay).await;
        Ok(vec![address])
    }

    async fn is_refused(&self, address: SocketAddr) -> bool {
        !self.lock().unwrap().ports.contains_key(&address)
    }
}

impl Port {
    pub fn open(links: &Arc<Mutex<Links>>, address: SocketAddr) -> Self {
        let (sender, inbox) = mpsc::channel(QUEUED_MAX);
        links.lock().unwrap().ports.insert(address, sender);
        Self { address, links: links.clone(), inbox, next: None }
    }
}

#[async_trait]
impl Network for Port {
    fn send(&self, to: SocketAddr, datagram: &[u8]) {
        assert!(datagram.len() <= DATAGRAM_BYTES_MAX);
        let links = &mut *self.links.lock().unwrap();
        let to = links.forwards.get(&to).copied().unwrap_or(to);
        links.sent_bytes += datagram.len();
        links.recording.iter_mut().for_each(|it| it.push((to, datagram.into())));
        let side = |address| links.sides.get(&address).copied().unwrap_or(0);
        if side(to) == side(self.address)
            && links.random.f64() >= links.loss
            && let Some(port) = links.ports.get(&to)
        {
            let _ = port.try_send((Instant::now() + DELAY, self.address, datagram.into()));
        }
    }

    async fn receive(&mut self, buffer: &mut [u8]) -> (usize, SocketAddr) {
        while self.next.is_none() {
            self.next = self.inbox.recv().await;
            if self.next.is_none() {
                // A later run has taken the address.
                std::future::pending::<()>().await;
            }
        }
        sleep_until(self.next.as_ref().unwrap().0).await;
        let broken = self.links.lock().unwrap().broken;
        assert_ne!(broken, Some(self.address));
        let (_, source, bytes) = self.next.take().unwrap();
        buffer[..bytes.len()].copy_from_slice(&bytes);
        (bytes.len(), source)
    }
}
