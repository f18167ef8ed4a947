//! The digest in an encoded chitchat message, whose type chitchat keeps to itself.
//!
//! ```text
//! | magic: 2 | version | type | nodes: 2 | for each: id, heartbeat, last GC version, version | ...
//! ```

use chitchat::{ChitchatId, Deserializable, Serializable};

const HEADER_BYTES: usize = 4;
const SYN: u8 = 0;
const SYN_ACK: u8 = 1;

/// How far a node has the state of each node that it knows.
pub type Versions = Vec<(ChitchatId, u64)>;

fn split(message: &[u8]) -> Option<(&[u8; HEADER_BYTES], u16, &[u8])> {
    let (header @ [.., SYN | SYN_ACK], mut rest) = message.split_first_chunk::<HEADER_BYTES>()?
    else {
        return None;
    };
    Some((header, u16::deserialize(&mut rest).ok()?, rest))
}

/// `None` unless the message answers one of ours.
pub fn of_answer(message: &[u8]) -> Option<Versions> {
    let ([.., SYN_ACK], count, mut rest) = split(message)? else { return None };
    let mut node = || {
        let id = ChitchatId::deserialize(&mut rest).ok()?;
        let mut number = || u64::deserialize(&mut rest).ok();
        let (_heartbeat, _last_gc_version) = (number()?, number()?);
        Some((id, number()?))
    };
    (0..count).map(|_| node()).collect()
}

/// Makes a message claim all of the state of each `dead` node that it does not name.
///
/// A node stops naming the dead after a while. chitchat takes that for ignorance, and sends their
/// state before any other, again and again. A long log would then leave no room for new flushes.
/// A node that does want that state learns the name from our digest, and asks next time.
pub fn decline_unnamed(message: Vec<u8>, dead: &[ChitchatId]) -> Vec<u8> {
    let Some((header, count, rest)) = split(&message) else { return message };
    let total = u16::try_from(usize::from(count) + dead.len()).ok();
    let Some(total) = total.filter(|_| !dead.is_empty()) else { return message };
    let mut out = header.to_vec();
    total.serialize(&mut out);
    // The message's own entries come later, and replace these.
    for id in dead {
        id.serialize(&mut out);
        [0, 0, u64::MAX].iter().for_each(|number| number.serialize(&mut out));
    }
    out.extend_from_slice(rest);
    out
}
