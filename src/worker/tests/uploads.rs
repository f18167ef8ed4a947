//! Values that are received straight into the arena behave like those that arrive at once.

use crate::config::Config;
use crate::worker::Rig;

fn rig(flags: &str) -> Rig {
    Rig::new(Config::from_args(flags.split(' ')).unwrap()).unwrap()
}

/// Returns the replies, and whether any value went straight into the arena.
fn converse(flags: &str, input: &[u8], piece_bytes: usize) -> (Vec<u8>, bool) {
    let (mut rig, mut replies, mut has_uploaded) = (rig(flags), Vec::new(), false);
    let id = rig.connect(0).unwrap();
    for piece in input.chunks(piece_bytes) {
        rig.exchange(0, id, piece, &mut replies);
        has_uploaded |= Rig::is_uploading(&rig.workers[0], id);
    }
    for shard in 0..rig.workers.len() {
        Rig::with_stores(&rig.shared, shard, |it| (it[0].check(), assert!(!it[0].has_pins())));
    }
    (replies, has_uploaded)
}

fn random_writes(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut input = Vec::new();
    for _ in 0..40 {
        let (key, bytes) = (rng.u32(..3), rng.usize(60_000..200_000));
        let (cas, noreply) = (rng.u32(1..4), if rng.u8(..4) == 0 { " noreply" } else { "" });
        let line = match rng.u32(..9) {
            0 => format!("set {key} 70000 9 {bytes}{noreply}"),
            1 => format!("add {key} 1 0 {bytes}{noreply}"),
            2 => format!("replace {key} 0 4000000000 {bytes}{noreply}"),
            3 => format!("append {key} 0 0 {bytes}{noreply}"),
            4 => format!("prepend {key} 0 0 {bytes}{noreply}"),
            5 => format!("ms {key} {bytes} E{cas} s c k Gt{key}"),
            6 => format!("ms {key} {bytes} C{cas} I s Oa"),
            7 => format!("ms {key} {bytes} MA N5 s"),
            _ => format!("flush_tag t{key}\r\nmd {}\r\nms {key} {bytes} q", (key + 1) % 3),
        };
        input.extend(format!("{line}\r\n").bytes());
        input.extend(std::iter::repeat_with(|| rng.alphabetic() as u8).take(bytes));
        input.extend(if rng.u8(..10) == 0 { b"\rx" } else { b"\r\n" });
        input.extend(format!("mg {key} v f t h c\r\n").bytes());
    }
    input
}

#[test]
fn every_kind_of_write_gives_the_same_replies_and_items() {
    for (seed, flags) in (0..).zip(["-t 1", "-t 3", "-t 2 --eviction lru", "-t 1 -m 1024 -I 300k"])
    {
        let input = random_writes(&mut fastrand::Rng::with_seed(seed));
        let (expected, has_uploaded) = converse(flags, &input, usize::MAX);
        assert!(!has_uploaded && expected.len() > 1_000_000);
        for piece_bytes in [997, 50_000] {
            let (replies, has_uploaded) = converse(flags, &input, piece_bytes);
            assert!(has_uploaded && replies == expected, "{flags}, pieces of {piece_bytes}");
        }
    }
}

#[test]
fn a_binary_set_is_received_alike() {
    let header = |opcode, extras: u8, body: u32| {
        [&[0x80, opcode, 0, 1, extras, 0, 0, 0][..], &body.to_be_bytes(), &[0; 12]].concat()
    };
    let value: Vec<u8> = (0..300_000u32).map(|it| (it % 251) as u8).collect();
    let input = [
        &header(1, 8, 300_009)[..],
        &[0, 0, 0, 7, 0, 0, 0, 0],
        b"k",
        &value,
        &header(0, 0, 1),
        b"k",
    ];
    let (replies, has_uploaded) = converse("-t 2", &input.concat(), 5000);
    assert!(has_uploaded && replies.ends_with(&value));
    assert!(replies == converse("-t 2", &input.concat(), usize::MAX).0);
}

#[test]
fn a_value_with_no_room_is_refused_and_dropped_and_takes_the_old_one_along() {
    let set = |key: &str, bytes| format!("set {key} 0 0 {bytes}\r\n{}\r\n", "v".repeat(bytes));
    let input =
        [set("k", 1), set("a", 900_000), set("b", 900_000), set("k", 900_000), "get k\r\n".into()];
    let (replies, _) = converse("-t 1 -m 2 -M", input.concat().as_bytes(), 10_000);
    let expected = "STORED\r\n".repeat(3) + "SERVER_ERROR out of memory storing object\r\nEND\r\n";
    assert_eq!(String::from_utf8(replies).unwrap(), expected);
}

#[test]
fn a_value_takes_no_heap_while_it_arrives_and_nothing_if_it_never_does() {
    let (mut rig, mut replies) = (rig("-t 2"), Vec::new());
    let id = rig.connect(0).unwrap();
    rig.exchange(0, id, b"set k 0 0 1\r\nx\r\nset k 0 0 1000000\r\n", &mut replies);
    (0..90).for_each(|_| rig.exchange(0, id, &[b'v'; 10_000], &mut replies));
    assert_eq!(rig.workers[0].clients.holdings.held_bytes(), 0);
    assert!(rig.shared.cache.pool(0).pinned_bytes() >= 1_000_000);
    rig.workers[0].clients.end_input(id);
    let other = rig.connect(0).unwrap();
    rig.exchange(0, other, b"get k\r\n", &mut replies);
    assert_eq!(replies, b"STORED\r\nVALUE k 0 1\r\nx\r\nEND\r\n");
    assert!(rig.workers[0].clients.is_finished(id) && rig.shared.cache.pool(0).pinned_bytes() == 0);
}
