//! What other releases must go on reading, and what no input may upset.

use std::time::Duration;

use tokio::time::Instant;

use super::world::address;
use crate::config::MasterKey;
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
    let frame = Frame { sender: address(9), message: 0x0102, body };
    let datagram = keys(&[1, 2]).seal(&frame);
    let hex: String = datagram.iter().map(|byte| format!("{byte:02x}")).collect();
    // The tag is from Python's `hmac`.
    let signed = "6363660100000000000000000000ffff7f0000091f0a00000000000001020001026869";
    assert_eq!(
        hex,
        signed.to_owned() + "c813caff17b2e11127757000c148d2a894041633fafa354df1aeee39a0adb189"
    );
    assert_eq!(keys(&[3, 1]).open(&datagram), Some(frame));
    assert_eq!(keys(&[2]).open(&datagram), None);
    for bit in 0..datagram.len() * 8 {
        let mut changed = datagram.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(keys(&[1]).open(&changed), None);
        assert_eq!(keys(&[1]).open(&datagram[..bit / 8]), None);
    }
    let ask = Frame { sender: "[fd00::1]:1".parse().unwrap(), message: 3, body: Body::Missing(5) };
    assert_eq!(keys(&[1]).open(&keys(&[1]).seal(&ask)), Some(ask));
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
