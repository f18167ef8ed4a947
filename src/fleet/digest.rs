//! The digest in an encoded chitchat message, whose type chitchat keeps to itself.
//!
//! ```text
//! | magic: 2 | version | type | nodes: 2 | for each: id, heartbeat, last GC version, version | ...
//! ```
//!
//! Two habits of chitchat's with dead nodes are corrected here.
//!
//! - Each newcomer passes a dead node on for a while of its own, so with steady restarts none would
//!   ever be forgotten. A node that is only hearsay is therefore named with a heartbeat of 0, which
//!   asks for its state and introduces it to nobody.
//! - The state of a node that a digest does not name is sent before any other, again and again. The
//!   long log of a dead one would leave no room for new flushes, so it goes only to who names it.

use std::collections::HashSet;

use chitchat::{ChitchatId, Deserializable, Serializable};

use super::chunk::Origin;

const HEADER_BYTES: usize = 4;
const SYN: u8 = 0;
const SYN_ACK: u8 = 1;
const HEARSAY: u64 = 0;

/// How far a node has the state of each node that it has heard.
pub type Versions = Vec<(Origin, u64)>;

/// What this node knows of the others.
#[derive(Default)]
pub struct Acquaintance {
    pub known: HashSet<Origin>,
    pub dead: Vec<ChitchatId>,
    pub hearsay: HashSet<Origin>,
}

struct Line {
    id: ChitchatId,
    heartbeat: u64,
    last_gc_version: u64,
    version: u64,
}

struct Message<'a> {
    header: &'a [u8; HEADER_BYTES],
    lines: Vec<Line>,
    rest: &'a [u8],
}

impl<'a> Message<'a> {
    /// `None` if it has no digest.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header @ [.., SYN | SYN_ACK], mut rest) = bytes.split_first_chunk::<HEADER_BYTES>()?
        else {
            return None;
        };
        let count = u16::deserialize(&mut rest).ok()?;
        let line = |_| {
            let id = ChitchatId::deserialize(&mut rest).ok()?;
            let mut next = || u64::deserialize(&mut rest).ok();
            Some(Line { id, heartbeat: next()?, last_gc_version: next()?, version: next()? })
        };
        let lines = (0..count).map(line).collect::<Option<_>>()?;
        Some(Self { header, lines, rest })
    }

    fn encode(&self) -> Option<Vec<u8>> {
        let mut out = self.header.to_vec();
        u16::try_from(self.lines.len()).ok()?.serialize(&mut out);
        for Line { id, heartbeat, last_gc_version, version } in &self.lines {
            id.serialize(&mut out);
            [heartbeat, last_gc_version, version].iter().for_each(|it| it.serialize(&mut out));
        }
        out.extend_from_slice(self.rest);
        Some(out)
    }
}

/// `None` unless the message answers one of ours.
pub fn of_answer(bytes: &[u8]) -> Option<Versions> {
    let message = Message::parse(bytes).filter(|it| matches!(it.header, [.., SYN_ACK]))?;
    let heard = message.lines.iter().filter(|line| line.heartbeat != HEARSAY);
    Some(heard.map(|line| (line.id.generation_id, line.version)).collect())
}

impl Acquaintance {
    pub fn edit_outgoing(&self, bytes: Vec<u8>) -> Vec<u8> {
        // So is one that chitchat has met since the node last looked.
        let is_hearsay = |origin| self.hearsay.contains(&origin) || !self.known.contains(&origin);
        let edited = Message::parse(&bytes).and_then(|mut message| {
            let lines = message.lines.iter_mut().filter(|it| is_hearsay(it.id.generation_id));
            lines.for_each(|line| line.heartbeat = HEARSAY);
            message.encode()
        });
        edited.unwrap_or(bytes)
    }

    pub fn edit_incoming(&self, bytes: Vec<u8>) -> Vec<u8> {
        let edited = Message::parse(&bytes).and_then(|mut message| {
            let lines = &mut message.lines;
            lines.retain(|it| it.heartbeat != HEARSAY || self.known.contains(&it.id.generation_id));
            for id in &self.dead {
                if !lines.iter().any(|line| line.id.generation_id == id.generation_id) {
                    let (id, version) = (id.clone(), u64::MAX);
                    lines.push(Line { id, heartbeat: HEARSAY, last_gc_version: 0, version });
                }
            }
            message.encode()
        });
        edited.unwrap_or(bytes)
    }
}
