//! chitchat's socket: its messages in signed datagrams.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use chitchat::transport::{Socket, Transport};
use chitchat::{ChitchatMessage, Deserializable, Serializable};
use tokio::time::{Instant, timeout_at};

use super::allowance::Allowance;
use super::chunk::Origin;
use super::digest::{self, Acquaintance, Versions};
use super::frame::{Body, DATAGRAM_BYTES_MAX, Frame, Keys};
use super::pieces::{Arrivals, MessageId, Sent, pieces};

/// After a freeze, chitchat makes up for every round that it has missed.
const EXCHANGES_PER_SEC: u32 = 1000;
const EXCHANGES_AT_ONCE: u32 = 64;
const ANSWERS_MAX: usize = 8;
/// Beyond this all are forgotten, which costs a round trip each.
const PEERS_MAX: usize = 4096;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// UDP, or a simulation of it.
#[async_trait]
pub trait Network: Send + Sync + 'static {
    /// It may be lost.
    fn send(&self, to: SocketAddr, datagram: &[u8]);
    /// Returns the length and the source. It can be cancelled without loss.
    async fn receive(&mut self, buffer: &mut [u8]) -> (usize, SocketAddr);
}

/// What the node and its socket tell each other.
#[derive(Default)]
pub struct Notes {
    pub acquaintance: Acquaintance,
    /// The latest answers to our gossip, kept only while this is `Some`.
    pub answers: Option<VecDeque<(SocketAddr, Versions)>>,
    /// The node that has answered for an address other than its own.
    pub forwards: HashMap<SocketAddr, SocketAddr>,
    pub rejected_packets: u64,
}

#[derive(Clone, Default)]
pub struct SharedNotes(Arc<Mutex<Notes>>);

impl SharedNotes {
    pub fn lock(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Wire {
    network: Box<dyn Network>,
    keys: Keys,
    address: SocketAddr,
    origin: Origin,
    /// The run at each address, as last heard.
    peers: HashMap<SocketAddr, Origin>,
    last_message: u64,
    sent: Sent,
    arrivals: Arrivals,
    exchanges: Allowance,
    warned_at: Option<Instant>,
    notes: SharedNotes,
}

impl Wire {
    /// Messages are numbered from `origin`, so that the pieces of two runs are never mixed.
    pub fn new(
        network: Box<dyn Network>,
        keys: Keys,
        address: SocketAddr,
        origin: Origin,
        notes: SharedNotes,
    ) -> Self {
        Self {
            network,
            keys,
            address,
            origin,
            peers: HashMap::new(),
            last_message: origin,
            sent: Sent::default(),
            arrivals: Arrivals::default(),
            exchanges: Allowance::new(EXCHANGES_PER_SEC, EXCHANGES_AT_ONCE),
            warned_at: None,
            notes,
        }
    }

    pub fn into_transport(self) -> impl Transport {
        Unopened(Mutex::new(Some(self)))
    }

    fn send_frame(&self, id: MessageId, body: Body) {
        self.send_to_run(self.peers.get(&id.0).copied().unwrap_or(0), id, body);
    }

    fn send_to_run(&self, recipient: Origin, (to, message): MessageId, body: Body) {
        let frame = Frame { sender: self.address, origin: self.origin, recipient, message, body };
        self.network.send(to, &self.keys.seal(&frame));
    }

    /// Returns a message, if the frame completes one.
    fn accept(&mut self, frame: Frame) -> Option<ChitchatMessage> {
        let Frame { sender, origin, recipient, message, body } = frame;
        let id = (sender, message);
        if recipient != self.origin {
            // A live sender learns from this who is here, and sends the message again.
            if let Body::Piece { index: 0, .. } = body {
                self.send_to_run(origin, id, Body::Missing(u64::MAX));
            }
            return None;
        }
        if self.peers.len() >= PEERS_MAX {
            self.peers.clear();
        }
        self.peers.insert(sender, origin);
        let bytes = match body {
            Body::Piece { index, count, bytes } => {
                self.arrivals.add(id, (index, count), bytes, Instant::now())?
            }
            Body::Missing(wanted) => {
                let (sent_to, bytes) = self.sent.find(message)?;
                if sent_to != sender {
                    let forwards = &mut self.notes.lock().forwards;
                    if forwards.len() >= PEERS_MAX {
                        forwards.clear();
                    }
                    forwards.insert(sent_to, sender);
                }
                // A balancer may have led it back here.
                if origin != self.origin {
                    pieces(bytes, wanted).for_each(|piece| self.send_frame(id, piece));
                }
                return None;
            }
        };
        let mut notes = self.notes.lock();
        if let Some(answers) = &mut notes.answers
            && let Some(versions) = digest::of_answer(&bytes)
        {
            answers.push_front((sender, versions));
            answers.truncate(ANSWERS_MAX);
        }
        let bytes = notes.acquaintance.edit_incoming(bytes);
        let message = ChitchatMessage::deserialize(&mut &bytes[..]);
        notes.rejected_packets += u64::from(message.is_err());
        message.ok()
    }

    fn reject(&mut self, source: SocketAddr) {
        self.notes.lock().rejected_packets += 1;
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            log::warn!("ignoring gossip from {source}: it has another key or format, or none");
        }
    }
}

#[async_trait]
impl Socket for Wire {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> anyhow::Result<()> {
        let now = Instant::now();
        if !matches!(message, ChitchatMessage::Syn { .. }) || self.exchanges.take(now) {
            self.last_message = self.last_message.wrapping_add(1);
            let bytes = self.notes.lock().acquaintance.edit_outgoing(message.serialize_to_vec());
            let id = (to, self.last_message);
            pieces(&bytes, u64::MAX).for_each(|piece| self.send_frame(id, piece));
            self.sent.keep(id, bytes, now);
        }
        Ok(())
    }

    async fn recv(&mut self) -> anyhow::Result<(SocketAddr, ChitchatMessage)> {
        // One more, so that a longer datagram fails its signature.
        let mut buffer = [0; DATAGRAM_BYTES_MAX + 1];
        loop {
            let receipt = self.network.receive(&mut buffer);
            let received = match self.arrivals.next_ask_at() {
                Some(deadline) => timeout_at(deadline, receipt).await.ok(),
                None => Some(receipt.await),
            };
            let Some((length, source)) = received else {
                for (id, missing) in self.arrivals.asks(Instant::now()) {
                    self.send_frame(id, Body::Missing(missing));
                }
                continue;
            };
            match self.keys.open(&buffer[..length]) {
                Some(frame @ Frame { sender, .. }) => match self.accept(frame) {
                    Some(message) => return Ok((sender, message)),
                    None => continue,
                },
                None => self.reject(source),
            }
        }
    }
}

/// chitchat wants to open its socket itself.
struct Unopened(Mutex<Option<Wire>>);

#[async_trait]
impl Transport for Unopened {
    async fn open(&self, _: SocketAddr) -> anyhow::Result<Box<dyn Socket>> {
        let wire = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        Ok(Box::new(wire.context("the socket is already open")?))
    }
}
