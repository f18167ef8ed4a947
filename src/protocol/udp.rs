//! The frame around every datagram: four big-endian 16-bit numbers.
//!
//! ```text
//! | request id | sequence number | datagrams in the message | 0 | payload …
//! ```

const HEADER_BYTES: usize = 8;
/// A reply's datagrams are this long, header included, but for the last.
const DATAGRAM_BYTES: usize = 1400;
const PAYLOAD_BYTES: usize = DATAGRAM_BYTES - HEADER_BYTES;
/// What the 16-bit count of datagrams can describe.
pub const MESSAGE_BYTES_MAX: usize = u16::MAX as usize * PAYLOAD_BYTES;

/// What a reply needs to know of its request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request {
    id: u16,
    /// The opcode and opaque of the first command, if it is binary.
    binary: Option<(u8, [u8; 4])>,
}

impl Request {
    /// Also returns the commands. A request that is empty or spans datagrams is dropped.
    pub fn parse(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let (&[high, low, _, _, 0, 1, _, _], commands @ [_, ..]) = datagram.split_first_chunk()?
        else {
            return None;
        };
        let binary = match commands.first_chunk::<16>() {
            Some(&[0x80, opcode, .., a, b, c, d]) => Some((opcode, [a, b, c, d])),
            _ => None,
        };
        Some((Self { id: u16::from_be_bytes([high, low]), binary }, commands))
    }

    /// The header and payload of one datagram of `reply`, or `None` past the last.
    pub fn datagram(self, reply: &[u8], sequence: u16) -> Option<([u8; HEADER_BYTES], &[u8])> {
        debug_assert!(reply.len() <= MESSAGE_BYTES_MAX);
        let payload = reply.chunks(PAYLOAD_BYTES).nth(sequence.into())?;
        let count = reply.len().div_ceil(PAYLOAD_BYTES) as u64;
        let header = u64::from(self.id) << 48 | u64::from(sequence) << 32 | count << 16;
        Some((header.to_be_bytes(), payload))
    }

    /// Writes the error that stands in for a reply which is too large.
    pub fn write_too_large(self, reply: &mut Vec<u8>) {
        const VALUE_TOO_LARGE: u8 = 3;
        match self.binary {
            None => reply.extend_from_slice(b"SERVER_ERROR reply too large for UDP\r\n"),
            Some((opcode, opaque)) => {
                reply.extend([0x81, opcode, 0, 0, 0, 0, 0, VALUE_TOO_LARGE, 0, 0, 0, 0]);
                reply.extend(opaque);
                reply.extend([0; 8]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_request_with_commands_is_taken() {
        assert_eq!(Request::parse(b"\x01\x02\0\0\0\x01\0\0mn").unwrap().1, b"mn");
        for datagram in [&b""[..], b"\0\0\0", b"\0\0\0\0\0\x01\0\0", b"\0\0\0\0\0\x02\0\0mn"] {
            assert_eq!(Request::parse(datagram), None);
        }
    }

    #[test]
    fn a_reply_splits_where_a_datagram_is_full() {
        let request = Request { id: 0x0102, binary: None };
        let reply = [7; PAYLOAD_BYTES + 1];
        assert_eq!(request.datagram(&[], 0), None);
        assert_eq!(request.datagram(&reply[1..], 0).unwrap().0, [1, 2, 0, 0, 0, 1, 0, 0]);
        assert_eq!(request.datagram(&reply[1..], 1), None);
        assert_eq!(request.datagram(&reply, 1), Some(([1, 2, 0, 1, 0, 2, 0, 0], &[7][..])));
    }

    #[test]
    fn a_binary_request_is_refused_in_binary() {
        let datagram = b"\0\0\0\0\0\x01\0\0\x80\x0c\0\x01\0\0\0\0\0\0\0\x01wxyz\0\0\0\0\0\0\0\0k";
        let mut reply = Vec::new();
        Request::parse(datagram).unwrap().0.write_too_large(&mut reply);
        assert_eq!(reply, b"\x81\x0c\0\0\0\0\0\x03\0\0\0\0wxyz\0\0\0\0\0\0\0\0");
    }
}
