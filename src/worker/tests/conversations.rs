//! Several real workers in one thread, without sockets.

use std::time::Duration;

use crate::config::Config;
use crate::protocol::time::Clock;
use crate::stats::Counter;
use crate::worker::{ConnectionId, Origin, Rig, Worker};

const CLOCK: Clock = Clock { secs: 5, unix_secs: 1_800_000_000 };

struct Cores {
    workers: Vec<Worker>,
    rng: fastrand::Rng,
}

impl Cores {
    fn new(count: usize, seed: u64) -> Self {
        let config = Config::from_args(["-t", &count.to_string(), "-I", "100k"]).unwrap();
        let workers = Rig::new(config).unwrap().workers;
        Self { workers, rng: fastrand::Rng::with_seed(seed) }
    }

    /// Ticks some core, and takes what core 0 has to send in short writes.
    fn step(&mut self, replies: &mut Vec<u8>) {
        let core = self.rng.usize(..self.workers.len());
        self.workers[core].tick(CLOCK, drop);
        while let Some(id) = self.workers[0].clients.next_changed() {
            let Some(mut output) = self.workers[0].clients.take_output(id) else { continue };
            while !output.is_empty() {
                let bytes = self.rng.usize(1..=output.len());
                replies.extend(output.pieces().flatten().take(bytes));
                output.advance(bytes);
            }
            self.workers[0].clients.sent(id, output);
        }
    }

    /// The replies to `input`, sent to core 0 in pieces of up to `piece_bytes_max`.
    fn converse(&mut self, mut input: &[u8], piece_bytes_max: usize) -> Vec<u8> {
        let id = self.workers[0].clients.open(Origin::default()).unwrap();
        self.workers[0].clients.connections[id].may_move = false;
        let mut replies = Vec::new();
        while !input.is_empty() {
            let bytes = self.rng.usize(1..=piece_bytes_max).min(input.len());
            self.workers[0].clients.receive(id, &input[..bytes]);
            input = &input[bytes..];
            (0..self.rng.u32(..3)).for_each(|_| self.step(&mut replies));
        }
        self.workers[0].clients.end_input(id);
        while self.workers.iter().any(Worker::has_work) {
            self.step(&mut replies);
        }
        assert!(self.workers[0].clients.is_finished(id), "the cores went idle with work left");
        self.workers[0].clients.close(id);
        replies
    }
}

/// Commands whose replies hold no CAS token, since those depend on the number of shards.
pub fn random_commands(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut input = Vec::new();
    for _ in 0..300 {
        let key = format!("k{}", rng.u32(..12));
        let value = match rng.u32(..40) {
            0 => "v\r\n".repeat(rng.usize(..40_000)),
            1..4 => "w".repeat(rng.usize(..3000)),
            _ => rng.u32(..1000).to_string(),
        };
        let (bytes, noreply) = (value.len(), if rng.bool() { " noreply" } else { "" });
        let command = match rng.u32(..16) {
            0..3 => format!("set {key} 5 0 {bytes}{noreply}\r\n{value}\r\n"),
            3 => format!("append {key} 0 0 {bytes}{noreply}\r\n{value}\r\n"),
            4 => format!("ms {key} {bytes} T60 k Oa s\r\n{value}\r\n"),
            5 => format!("set {key} x 0 {bytes}\r\n{value}\r\n"),
            6 => format!("set {key} 0 0 1\r\n{value}\r\n"),
            7 => format!("get {key}\r\n"),
            8 => format!("gat 9 {key} k1  k2{} \n", " absent".repeat(rng.usize(..400))),
            9 => format!("get k0 k1 k2 k3 {key}\r\n"),
            10 => format!("mg {key} v t k h N30\r\nmn\r\n"),
            11 => format!("md {key} I q\r\n"),
            12 => format!("incr {key} 7{noreply}\r\n"),
            13 => format!("delete {key}{noreply}\r\nversion\r\n"),
            14 if rng.u32(..5) == 0 => format!("flush_all{noreply}\r\n"),
            _ => format!("bogus {key}\r\n\r\n"),
        };
        input.extend(command.bytes());
    }
    input
}

#[test]
fn any_split_of_the_input_on_any_number_of_cores_gives_the_same_replies() {
    for seed in 0..12 {
        let input = random_commands(&mut fastrand::Rng::with_seed(seed));
        let expected = Cores::new(1, seed).converse(&input, usize::MAX);
        assert!(expected.windows(6).any(|window| window == b"VALUE "));
        for (cores, piece_bytes_max) in [(1, 1), (2, 9), (3, 700), (16, 50_000), (4, usize::MAX)] {
            let replies = Cores::new(cores, seed).converse(&input, piece_bytes_max);
            assert!(replies == expected, "seed {seed}, {cores} cores, pieces of {piece_bytes_max}");
        }
    }
}

#[test]
fn a_client_that_does_not_read_is_not_read_from() {
    let mut cores = Cores::new(1, 0);
    cores.converse(format!("set k 0 0 400\r\n{}\r\n", "v".repeat(400)).as_bytes(), 1000);
    let worker = &mut cores.workers[0];
    let id = worker.clients.open(Origin::default()).unwrap();
    let mut reads = 0;
    while worker.clients.wants_input(id) {
        worker.clients.receive(id, "get k\r\n".repeat(100).as_bytes());
        worker.tick(CLOCK, drop);
        reads += 1;
        assert!(reads < 200);
    }
    assert!(worker.clients.take_output(id).unwrap().len() < 512 << 10);
}

fn rig(flags: &str) -> (Rig, ConnectionId) {
    let mut rig = Rig::new(Config::from_args(flags.split(' ')).unwrap()).unwrap();
    let id = rig.connect(0).unwrap();
    (rig, id)
}

#[test]
fn a_write_that_waits_for_pages_gives_the_driver_no_empty_output() {
    let (mut rig, id) = rig("-t 8 -m 4");
    let mut replies = Vec::new();
    (0..9000).for_each(|n| {
        rig.exchange(0, id, format!("ms f{n} 500 q\r\n{:500}\r\n", "").as_bytes(), &mut replies)
    });
    let key = (0..)
        .map(|n| format!("k{n}"))
        .find(|key| crate::protocol::shard_of(key.as_bytes(), 8) == 0);
    let worker = &mut rig.workers[0];
    worker.clients.receive(
        id,
        format!("ms {} 1000000\r\n{}\r\n", key.unwrap(), "v".repeat(1_000_000)).as_bytes(),
    );
    worker.tick(CLOCK, drop);
    assert!(Rig::progress(worker, id).1 && worker.clients.take_output(id).is_none());
    rig.exchange(0, id, b"mn\r\n", &mut replies);
    assert_eq!(replies, b"HD\r\nMN\r\n");
}

#[test]
fn a_slow_upload_is_not_idle() {
    let (mut rig, id) = rig("-t 1 -o idle_timeout=2");
    let mut replies = Vec::new();
    for piece in b"ms k 5\r\nhello\r\n".chunks(1) {
        rig.exchange(0, id, piece, &mut replies);
        rig.clock.secs += 1;
        rig.step(0, |_, _| {});
    }
    assert_eq!(replies, b"HD\r\n");
}

#[test]
fn a_watcher_gets_its_lines_once_a_tick() {
    let (mut rig, watcher) = rig("-t 2");
    let (reader, mut replies) = (rig.connect(1).unwrap(), Vec::new());
    rig.exchange(0, watcher, b"watch\r\n", &mut replies);
    let key = (0..)
        .map(|n| format!("k{n}"))
        .find(|key| crate::protocol::shard_of(key.as_bytes(), 2) == 1);
    let get = format!("get {}\r\n", key.unwrap());
    let fetch = |rig: &mut Rig| {
        rig.workers[1].clients.receive(reader, get.as_bytes());
        rig.step(1, |_, _| {});
    };
    fetch(&mut rig);
    rig.workers[0].tick(CLOCK, drop);
    let mut output = rig.workers[0].clients.take_output(watcher).unwrap();
    fetch(&mut rig);
    output.advance(output.len());
    rig.workers[0].clients.sent(watcher, output);
    assert!(rig.workers[0].clients.take_output(watcher).is_none());
}

#[test]
fn a_step_of_the_wall_clock_leaves_relative_ttls_alone() {
    for step_secs in [-100_000, 100_000] {
        let (mut rig, id) = rig("-t 3");
        let mut replies = Vec::new();
        rig.exchange(0, id, b"ms k 1 T60\r\nv\r\n", &mut replies);
        rig.clock = Clock { secs: 15, unix_secs: CLOCK.unix_secs.wrapping_add_signed(step_secs) };
        rig.exchange(0, id, b"mg k t\r\n", &mut replies);
        rig.clock.secs += 50;
        rig.exchange(0, id, b"mg k t\r\n", &mut replies);
        assert_eq!(replies, b"HD\r\nHD t50\r\nEN\r\n");
    }
}

#[test]
fn a_loan_ends_as_soon_as_its_value_is_sent() {
    let (mut rig, id) = rig("-t 1");
    for key in ["a", "b"] {
        let set = format!("ms {key} 900000\r\n{}\r\n", "v".repeat(900_000));
        rig.exchange(0, id, set.as_bytes(), &mut Vec::new());
    }
    let worker = &mut rig.workers[0];
    worker.clients.receive(id, b"get a b\r\n");
    worker.tick(CLOCK, drop);
    let (mut output, both_bytes) =
        (worker.clients.take_output(id).unwrap(), worker.shared.cache.pool(0).pinned_bytes());
    output.advance(1_000_000);
    worker.clients.note_progress(id, &mut output);
    worker.tick(CLOCK, drop);
    assert!((900_000..both_bytes - 800_000).contains(&worker.shared.cache.pool(0).pinned_bytes()));
}

#[test]
fn past_the_budget_the_worst_holder_is_closed() {
    let (mut rig, first) = rig("-t 1 -m 2 --buffer-budget 8");
    let (second, worker) = (rig.connect(0).unwrap(), &mut rig.workers[0]);
    for (id, mebibytes, cut_off) in [(first, 4, [false; 2]), (second, 3, [true, false])] {
        // The kernel had taken these before the driver could stop reading.
        worker.clients.receive(id, &b"stats\r\n".repeat((mebibytes << 20) / 7 + 50_000));
        worker.tick(CLOCK, drop);
        assert_eq!([first, second].map(|id| worker.clients.connections[id].is_cut_off), cut_off);
    }
    assert_eq!(Rig::count(worker, Counter::BufferKicks), 1);
}

#[test]
fn latency_runs_from_the_wake_up_to_the_end_of_the_tick_with_the_reply() {
    let (mut rig, id) = rig("-t 2");
    let key = |shard| {
        (0..)
            .map(|n| format!("k{n}"))
            .find(|key| crate::protocol::shard_of(key.as_bytes(), 2) == shard)
            .unwrap()
    };
    rig.workers[0]
        .clients
        .receive(id, format!("get {}\r\ndelete {}\r\n", key(0), key(1)).as_bytes());
    let shared = rig.shared.clone();
    let mut held = shared.hub.claim(1);
    for (core, woke_at) in [(0, 1000), (1, 1050), (0, 1200)] {
        held.take_if(|_| core == 1);
        rig.workers[core].set_uptime(Duration::from_micros(woke_at));
        rig.step(core, |_, _| {});
        rig.workers[core].note_tick_length(Duration::from_micros(30), Duration::default);
    }
    let mut page = Vec::new();
    rig.exchange(0, id, b"stats latency\r\n", &mut page);
    let page = String::from_utf8(page).unwrap();
    for line in ["get:p99_us 30", "delete:p50_us 230", "delete:le_100us 0", "delete:le_250us 1"] {
        assert!(page.contains(&format!("STAT {line}\r\n")), "{line} in {page}");
    }
}

#[test]
fn invalidated_items_make_room_before_any_write_fails() {
    let (mut rig, id) = rig("-t 1 -m 4 -M");
    let sets =
        |prefix, count| (0..count).map(move |n| format!("ms {prefix}{n} 900 q\r\n{:900}\r\n", ""));
    let mut replies = Vec::new();
    sets("a", 5000).for_each(|set| rig.exchange(0, id, set.as_bytes(), &mut replies));
    assert!(std::mem::take(&mut replies).starts_with(b"SERVER_ERROR out of memory"));
    // The first purge leaves the second resting.
    ["flush_prefix z\r\n", "flush_prefix a\r\n"]
        .iter()
        .for_each(|it| rig.exchange(0, id, it.as_bytes(), &mut replies));
    sets("b", 3000).for_each(|set| rig.exchange(0, id, set.as_bytes(), &mut replies));
    assert_eq!(replies, b"OK\r\nOK\r\n");
}

#[test]
fn a_value_on_loan_is_not_overwritten_in_place() {
    let (mut rig, reader) = rig("-t 1");
    let (writer, set) =
        (rig.connect(0).unwrap(), |it: &str| format!("ms k 600 q\r\n{}\r\n", it.repeat(600)));
    rig.exchange(0, writer, set("a").as_bytes(), &mut Vec::new());
    // More than one tick copies.
    rig.workers[0].clients.receive(reader, "mg k v\r\n".repeat(256).as_bytes());
    rig.workers[0].tick(CLOCK, drop);
    let output = rig.workers[0].clients.take_output(reader).unwrap();
    assert!(output.contiguous().is_none());
    rig.exchange(0, writer, set("b").as_bytes(), &mut Vec::new());
    assert!(output.pieces().all(|piece| !piece.contains(&b'b')));
}
