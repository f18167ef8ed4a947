//! One datagram, and its signature. Numbers are big-endian.
//!
//! ```text
//! | "ccf" | version | sender's IP: 16, port: 2, origin: 8 | recipient's origin: 8 |
//! | message: 8 | kind | body | HMAC-SHA256: 32 |
//! ```

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ring::hmac;

use super::chunk::Origin;
use crate::config::MasterKey;

/// The version also stands for chitchat's own format, and for the keys that nodes publish.
const PREAMBLE: &[u8; 4] = b"ccf\x01";
const TAG_BYTES: usize = 32;
const PIECE: u8 = 0;
const MISSING: u8 = 1;

/// What fits the smallest MTU of IPv6.
pub const DATAGRAM_BYTES_MAX: usize = 1232;
pub const PIECE_BYTES: usize = DATAGRAM_BYTES_MAX - (PREAMBLE.len() + 18 + 3 * 8 + 3) - TAG_BYTES;

#[derive(Debug, PartialEq)]
pub struct Frame<'a> {
    /// Replies go here and not to a packet's source, so a replay cannot aim them at a stranger.
    pub sender: SocketAddr,
    pub origin: Origin,
    /// The run that it is for, so that no other takes a recording of it for news. 0 if unknown.
    pub recipient: Origin,
    pub message: u64,
    pub body: Body<'a>,
}

#[derive(Debug, PartialEq)]
pub enum Body<'a> {
    Piece {
        index: u8,
        count: u8,
        bytes: &'a [u8],
    },
    /// Asks again for the pieces whose bits are set.
    Missing(u64),
}

/// The first signs, and any is accepted.
pub struct Keys(Vec<hmac::Key>);

impl Keys {
    pub fn new(keys: &[MasterKey]) -> Self {
        Self(keys.iter().map(|key| hmac::Key::new(hmac::HMAC_SHA256, &key.0)).collect())
    }

    pub fn seal(&self, frame: &Frame) -> Vec<u8> {
        let ip = match frame.sender.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut out = Vec::with_capacity(DATAGRAM_BYTES_MAX);
        out.extend_from_slice(PREAMBLE);
        out.extend_from_slice(&ip.octets());
        out.extend_from_slice(&frame.sender.port().to_be_bytes());
        out.extend(
            [frame.origin, frame.recipient, frame.message].map(u64::to_be_bytes).as_flattened(),
        );
        match frame.body {
            Body::Piece { index, count, bytes } => {
                out.extend_from_slice(&[PIECE, index, count]);
                out.extend_from_slice(bytes);
            }
            Body::Missing(pieces) => {
                out.push(MISSING);
                out.extend_from_slice(&pieces.to_be_bytes());
            }
        }
        let tag = hmac::sign(&self.0[0], &out);
        out.extend_from_slice(tag.as_ref());
        out
    }

    /// Nothing is read before the signature has passed.
    pub fn open<'a>(&self, datagram: &'a [u8]) -> Option<Frame<'a>> {
        let (signed, tag) = datagram.split_last_chunk::<TAG_BYTES>()?;
        self.0.iter().find(|key| hmac::verify(key, signed, tag).is_ok())?;
        let (&ip, rest) = signed.strip_prefix(PREAMBLE)?.split_first_chunk::<16>()?;
        let (&port, rest) = rest.split_first_chunk()?;
        let (&origin, rest) = rest.split_first_chunk()?;
        let (&recipient, rest) = rest.split_first_chunk()?;
        let (&message, rest) = rest.split_first_chunk()?;
        let body = match *rest {
            [PIECE, index, count, ref bytes @ ..] => Body::Piece { index, count, bytes },
            [MISSING, ref pieces @ ..] => {
                Body::Missing(u64::from_be_bytes(pieces.try_into().ok()?))
            }
            _ => return None,
        };
        let sender = SocketAddr::new(Ipv6Addr::from(ip).to_canonical(), u16::from_be_bytes(port));
        let [origin, recipient, message] = [origin, recipient, message].map(u64::from_be_bytes);
        Some(Frame { sender, origin, recipient, message, body })
    }
}
