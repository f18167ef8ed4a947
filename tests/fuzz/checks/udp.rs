//! A datagram is taken only if it is a whole request, and its reply can be put together again.

use corecache::internal::config::Protocols;
use corecache::internal::protocol::udp::Request;

use super::conversation::{converse, rig};
use super::input::{Reads, expand};

const HEADER_BYTES: usize = 8;
const DATAGRAM_BYTES_MAX: usize = 1400;

pub fn udp(data: &[u8]) {
    let datagram = expand(data);
    let parsed = Request::parse(&datagram);
    assert_eq!(parsed.is_some(), datagram.len() > HEADER_BYTES && datagram[4..6] == [0, 1]);
    let Some((request, commands)) = parsed else { return };
    assert_eq!(commands, &datagram[HEADER_BYTES..]);

    let mut refusal = Vec::new();
    request.write_too_large(&mut refusal);
    assert_eq!(refusal[0] == 0x81, commands[0] == 0x80 && commands.len() >= 16);

    for reply in [converse(&mut rig(Protocols::Both, 2), commands, Reads::Whole), refusal] {
        let frames: Vec<_> = (0..).map_while(|number| request.datagram(&reply, number)).collect();
        let count = u16::try_from(frames.len()).unwrap().to_be_bytes();
        for (number, (header, payload)) in (0_u16..).zip(&frames) {
            assert_eq!(
                header[..],
                [&datagram[..2], &number.to_be_bytes(), &count, &[0, 0]].concat()
            );
            assert!((1..=DATAGRAM_BYTES_MAX - HEADER_BYTES).contains(&payload.len()));
        }
        assert!(frames.iter().map(|frame| frame.1).collect::<Vec<_>>().concat() == reply);
    }
}
