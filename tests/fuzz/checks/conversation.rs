//! Real workers and stores without sockets: they finish, answer in whole replies, and answer the
//! same however the input is split and on any number of cores.

use std::cell::OnceCell;

use corecache::Config;
use corecache::internal::config::{Protocols, Reading, read_isolated};
use corecache::internal::worker::Rig;

use super::decoding::{ITEM_BYTES_MAX, Repeatability};
use super::input::Reads;

/// Replies past this are dropped, since one line can ask for a gigabyte.
const REPLY_BYTES_MAX: usize = 256 << 10;
const STEPS_MAX: usize = 1_000_000;

pub fn check(input: &[u8], protocols: Protocols, repeatability: Repeatability) {
    let run = |cores, reads| {
        let mut rig = rig(protocols, cores);
        let replies = converse(&mut rig, input, reads);
        if replies.len() < REPLY_BYTES_MAX {
            check_framing(&replies, input, protocols);
        }
        if protocols != Protocols::Binary {
            check_it_serves(&mut rig);
        }
        replies
    };
    let whole = run(1, Reads::Whole);
    let cores = if repeatability == Repeatability::OnOneCore { 1 } else { 3 };
    let split = run(cores, Reads::split(input));
    assert!(
        repeatability == Repeatability::Nowhere || whole == split,
        "whole on one core: {}\nsplit on {cores}: {}",
        whole.escape_ascii(),
        split.escape_ascii()
    );
}

pub fn rig(protocols: Protocols, cores: usize) -> Rig {
    thread_local! {
        /// Reading flags takes longer than all the rest.
        static CONFIGS: [[OnceCell<Config>; 4]; 3] = Default::default();
    }
    let (row, name) = match protocols {
        Protocols::Both => (0, "auto"),
        Protocols::Text => (1, "ascii"),
        Protocols::Binary => (2, "binary"),
    };
    let read = || {
        let flags = format!("-l 127.0.0.1 -m 16 -I {ITEM_BYTES_MAX} -t {cores} -B {name}");
        match read_isolated(flags.split(' ').map(Into::into).collect(), &[]) {
            Reading::Settings { config, .. } => *config,
            Reading::Answer(text) | Reading::Fault(text) => panic!("{text}"),
        }
    };
    Rig::new(CONFIGS.with(|configs| configs[row][cores].get_or_init(read).clone())).unwrap()
}

/// Sends `input` on a new connection, ends it, and returns the replies.
pub fn converse(rig: &mut Rig, mut input: &[u8], mut reads: Reads) -> Vec<u8> {
    let (id, mut replies) = (rig.connect(0).expect("room for one connection"), Vec::new());
    for _ in 0..STEPS_MAX {
        let worker = &mut rig.workers[0];
        if worker.clients.is_finished(id) {
            worker.clients.close(id);
            return replies;
        }
        if worker.clients.wants_input(id) {
            match input.split_off(..reads.next(input.len())).unwrap() {
                [] => worker.clients.end_input(id),
                bytes => worker.clients.receive(id, bytes),
            }
        }
        for core in 0..rig.workers.len() {
            rig.step(core, |_, piece| {
                replies
                    .extend_from_slice(&piece[..piece.len().min(REPLY_BYTES_MAX - replies.len())]);
            });
        }
    }
    panic!("the connection never finished; its replies: {}", replies.escape_ascii());
}

/// Whatever came before, the next client's value is stored and returned.
pub fn check_it_serves(rig: &mut Rig) {
    let replies = converse(rig, b"set probe 7 0 2\r\nok\r\nget probe\r\n", Reads::Whole);
    let expected = b"STORED\r\nVALUE probe 7 2\r\nok\r\nEND\r\n";
    assert_eq!(replies.escape_ascii().to_string(), expected.escape_ascii().to_string());
}

fn check_framing(mut replies: &[u8], input: &[u8], protocols: Protocols) {
    let is_binary = match protocols {
        Protocols::Both => input.starts_with(&[0x80]),
        chosen => chosen == Protocols::Binary,
    };
    if !is_binary {
        assert!(replies.is_empty() || replies.ends_with(b"\n"), "{}", replies.escape_ascii());
        return;
    }
    while !replies.is_empty() {
        let (header, rest) = replies.split_first_chunk::<24>().expect("a whole header");
        let body_bytes = u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize;
        let key_bytes = usize::from(u16::from_be_bytes([header[2], header[3]]));
        assert_eq!(header[0], 0x81, "the magic of a reply");
        assert!(key_bytes + usize::from(header[4]) <= body_bytes, "{header:?}");
        replies = rest.get(body_bytes..).expect("a whole body");
    }
}
