//! What other releases must go on reading, and what no input may upset.

use std::time::Duration;

use chitchat::{ChitchatMessage, Deserializable};
use tokio::time::Instant;

use super::world::address;
use crate::config::MasterKey;
use crate::fleet::digest;
use crate::fleet::frame::{Body, Frame, Keys, PIECE_BYTES};
use crate::fleet::ledger::Effects;
use crate::fleet::logs::Logs;
use crate::fleet::pieces::{Arrivals, pieces};
use crate::fleet::saved::Saved;
use crate::protocol::Invalidation;

const SAVED: &str = "fleet 1\nversion 1c\ncontact [::1]:7946\ntenant \nrow a 2 1 5\n\
    row b 3 7 4 a 2 7\nchunk a 1 f5:ff cb:7\ntenant web\nrow a 21 21 1\nchunk a 21 f0:1\n";

fn keys(bytes: &[u8]) -> Keys {
    Keys::new(&bytes.iter().map(|&byte| MasterKey([byte; 32])).collect::<Vec<_>>())
}

#[test]
fn a_datagram_is_as_documented_and_no_bit_of_it_can_change() {
    let body = Body::Piece { index: 1, count: 2, bytes: b"hi" };
    let frame = Frame { sender: address(9), origin: 0xa, recipient: 0xb, message: 0x0102, body };
    let datagram = keys(&[1, 2]).seal(&frame);
    let hex: String = datagram.iter().map(|byte| format!("{byte:02x}")).collect();
    // The tag is from Python's `hmac`.
    let signed = "6363660100000000000000000000ffff7f0000091f0a\
        000000000000000a000000000000000b00000000000001020001026869";
    assert_eq!(
        hex,
        signed.to_owned() + "78ff1be6eb7da8ca32d5ea32982fc749260a15c2acda22527777efda8f07f3ef"
    );
    assert_eq!(keys(&[3, 1]).open(&datagram).as_ref(), Some(&frame));
    assert_eq!(keys(&[2]).open(&datagram), None);
    for bit in 0..datagram.len() * 8 {
        let mut changed = datagram.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(keys(&[1]).open(&changed), None);
        assert_eq!(keys(&[1]).open(&datagram[..bit / 8]), None);
    }
    let ask = Frame { sender: "[fd00::1]:1".parse().unwrap(), body: Body::Missing(5), ..frame };
    assert_eq!(keys(&[1]).open(&keys(&[1]).seal(&ask)), Some(ask));
}

#[test]
fn a_recorded_message_of_version_1_is_read() {
    let hex = "53b0000101000000093f0deb379385cb047f00000198550c0000000000000000000000000000000500\
        00000000000001a70028b52ffd20f3f504008289212590a939ff8f77770782eab7620e59678784b406\
        9d1d986f22447ac9ca0dd2952552b8f070a7010762cb66ab2f6a4de37bb3910d7dee57d4d04175bac6\
        ebf6f1c3dc098c4542fa5207ecce75ce2e6d694b74fb018d26c597ba9214ee726d0f3e12d2e97065cb\
        ba89fd246f73f330e47ea1314d1b0c6292aea81f22ea772cc90312270283f23f08008010a06f8ca126\
        180302d909f22890ed1db00300";
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let bytes: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
    assert_eq!(digest::of_answer(&bytes), Some(vec![(0xcb85_9337_eb0d_3f09, 5)]));
    let message = format!("{:?}", ChitchatMessage::deserialize(&mut &bytes[..]).unwrap());
    assert!(
        message.contains("log/web/0") && message.contains(" 1 f6:9e48a430f6114e8"),
        "{message}"
    );
}

#[test]
fn the_longest_message_is_whole_once_whatever_the_order_of_its_pieces() {
    let message: Vec<_> = (0..65_510).map(|at| (at / PIECE_BYTES + at) as u8).collect();
    let (mut arrivals, id, now) = (Arrivals::default(), (address(1), 1), Instant::now());
    let add = |arrivals: &mut Arrivals, wanted| {
        let mut pieces: Vec<_> = pieces(&message, wanted).collect();
        fastrand::Rng::with_seed(wanted).shuffle(&mut pieces);
        let whole = pieces.into_iter().filter_map(|piece| match piece {
            Body::Piece { index, count, bytes } => arrivals.add(id, (index, count), bytes, now),
            Body::Missing(_) => unreachable!(),
        });
        whole.collect::<Vec<_>>()
    };
    assert!(add(&mut arrivals, !0b1010).is_empty());
    for place in [(0, 0), (2, 2), (60, 64), (64, 65), (255, 255)] {
        assert_eq!(arrivals.add(id, place, b"odd", now), None);
    }
    assert_eq!(arrivals.asks(now + Duration::from_millis(50)), [(id, 0b1010)]);
    assert_eq!(add(&mut arrivals, u64::MAX), [&message[..]]);
    assert!(add(&mut arrivals, u64::MAX).is_empty() && arrivals.next_ask_at().is_none());
}

#[test]
fn a_saved_state_of_version_1_is_read_and_its_log_published_again() {
    let mut saved = Saved::decode(SAVED.as_bytes(), 0xc).unwrap();
    assert_eq!(String::from_utf8(saved.encode()).unwrap(), SAVED);
    saved.logs.cover(|_| false);
    let changes = saved.logs.take_changes();
    let changes: Vec<_> = changes.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let expected = [
        "log//0=a 1 f5:ff cb:7",
        "log//1=c 1 cb:7 ca:1",
        "log/web/0=a 21 f0:1",
        "log/web/1=c 1 ca:21",
    ];
    assert_eq!(changes, expected);
    saved.logs.give_up(None);
    let emptied: Vec<_> = saved.logs.take_effects().map(|it| it.0).collect();
    assert_eq!(emptied, [""], "it was saved while waiting for entries");
    for (good, bad) in [("fleet 1", "fleet 2"), ("row a 2 1", "row a 2"), ("tenant \n", "")] {
        assert!(Saved::decode(SAVED.replace(good, bad).as_bytes(), 1).is_none(), "{bad}");
    }
}

#[test]
fn what_cannot_be_read_in_a_log_empties_its_tenant() {
    let effects = |key: &str, value: &str| {
        let mut logs = Logs::new(1);
        logs.read(key, value);
        logs.take_effects().collect::<Vec<_>>()
    };
    let flushes = vec![Invalidation { hash: 0xff, prefix_bytes: 250 }];
    let exact = Effects { flushes, must_empty: false };
    assert_eq!(effects("log/web/0", "a 1 ffa:ff"), [("web".into(), exact)]);
    assert_eq!(effects("later/web/0", "a 1 f1:1"), []);
    for value in ["", "a", "a 0 f1:1", "a ffffffffffffffff f1:1", "a 1 x1:1", "a 1 ffb:1", "a 1 é"]
    {
        let emptied = Effects { flushes: Vec::new(), must_empty: true };
        assert_eq!(effects("log/web/0", value), [("web".into(), emptied)], "{value:?}");
    }
}
