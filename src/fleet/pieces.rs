//! Messages of up to 64 KiB in small datagrams.
//!
//! If one lost piece cost the whole message, a long log would never cross a lossy network. So a
//! receiver asks again for the pieces that it lacks.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

use super::frame::{Body, PIECE_BYTES};

const PIECES_MAX: u8 = u64::BITS as u8;
/// In each direction. The oldest gives way.
const MESSAGES_MAX: usize = 64;
const MESSAGE_LIFE: Duration = Duration::from_secs(1);
const ASK_INTERVAL: Duration = Duration::from_millis(50);

/// The other node, and the number that the sender gave the message.
pub type MessageId = (SocketAddr, u64);

/// The latest messages, to send again. The short ones are apart, so that they push out no long one.
#[derive(Default)]
pub struct Sent([VecDeque<(MessageId, Instant, Vec<u8>)>; 2]);

/// Those of `wanted`, which has a bit for each.
pub fn pieces(message: &[u8], wanted: u64) -> impl Iterator<Item = Body<'_>> {
    let count = message.len().div_ceil(PIECE_BYTES) as u8;
    (message.chunks(PIECE_BYTES).zip(0..PIECES_MAX))
        .filter(move |(_, index)| wanted >> index & 1 != 0)
        .map(move |(bytes, index)| Body::Piece { index, count, bytes })
}

impl Sent {
    pub fn keep(&mut self, id: MessageId, message: Vec<u8>, now: Instant) {
        let kept = &mut self.0[usize::from(message.len() > PIECE_BYTES)];
        kept.retain(|&(_, sent_at, _)| now < sent_at + MESSAGE_LIFE);
        kept.drain(..kept.len().saturating_sub(MESSAGES_MAX - 1));
        kept.push_back((id, now, message));
    }

    /// With the address that it went to, which may have forwarded it to another.
    pub fn find(&self, number: u64) -> Option<(SocketAddr, &[u8])> {
        self.0.iter().flatten().find(|it| it.0.1 == number).map(|it| (it.0.0, &*it.2))
    }
}

struct Arrival {
    id: MessageId,
    pieces: Vec<Vec<u8>>,
    /// A whole message stays with none, so that a late piece does not begin it again.
    missing: u64,
    asks_at: Instant,
    ends_at: Instant,
}

/// The long messages that have begun to arrive.
#[derive(Default)]
pub struct Arrivals(VecDeque<Arrival>);

impl Arrivals {
    /// Returns the message once it is whole.
    pub fn add(
        &mut self,
        id: MessageId,
        (index, count): (u8, u8),
        bytes: &[u8],
        now: Instant,
    ) -> Option<Vec<u8>> {
        if index >= count || count > PIECES_MAX {
            return None;
        } else if count == 1 {
            return Some(bytes.into());
        }
        let place = self.0.iter().rposition(|it| it.id == id).unwrap_or_else(|| {
            self.0.drain(..self.0.len().saturating_sub(MESSAGES_MAX - 1));
            self.0.push_back(Arrival {
                id,
                pieces: vec![Vec::new(); count.into()],
                missing: u64::MAX >> (PIECES_MAX - count),
                asks_at: now,
                ends_at: now + MESSAGE_LIFE,
            });
            self.0.len() - 1
        });
        let arrival = Some(&mut self.0[place]).filter(|it| it.missing >> index & 1 != 0)?;
        arrival.pieces[usize::from(index)] = bytes.into();
        arrival.missing &= !(1 << index);
        arrival.asks_at = now + ASK_INTERVAL;
        (arrival.missing == 0).then(|| std::mem::take(&mut arrival.pieces).concat())
    }

    pub fn next_ask_at(&self) -> Option<Instant> {
        self.0.iter().filter(|it| it.missing != 0).map(|it| it.asks_at).min()
    }

    /// The messages that have stalled, each with the pieces that it lacks.
    pub fn asks(&mut self, now: Instant) -> Vec<(MessageId, u64)> {
        self.0.retain(|it| now < it.ends_at);
        let due = self.0.iter_mut().filter(|it| it.missing != 0 && it.asks_at <= now);
        due.map(|arrival| {
            arrival.asks_at = now + ASK_INTERVAL;
            (arrival.id, arrival.missing)
        })
        .collect()
    }
}
