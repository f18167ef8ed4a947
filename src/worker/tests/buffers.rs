//! Room and culling, on virtual time.

use std::time::Duration;

use crate::config::Config;
use crate::stats::Counter;
use crate::worker::{ConnectionId, Rig, Worker};

/// A client that sends at most so much each millisecond, as far as it is read.
struct Sender {
    core: usize,
    id: ConnectionId,
    input: Vec<u8>,
    sent: usize,
    bytes_per_milli: usize,
    replies: Vec<u8>,
}

struct Scene {
    rig: Rig,
    senders: Vec<Sender>,
    millis: u64,
}

fn set(value_bytes: usize) -> Vec<u8> {
    [format!("ms k {value_bytes}\r\n").as_bytes(), &vec![b'v'; value_bytes], b"\r\n"].concat()
}

fn items(rig: &Rig) -> u64 {
    let count = |shard| Rig::with_stores(&rig.shared, shard, |stores| stores[0].gauges().items);
    (0..rig.workers.len()).filter_map(count).sum()
}

impl Scene {
    fn new(flags: &str) -> Self {
        let rig = Rig::new(Config::from_args(flags.split(' ')).unwrap()).unwrap();
        Self { millis: u64::from(rig.clock.secs) * 1000, rig, senders: Vec::new() }
    }

    fn add(&mut self, input: &[u8], bytes_per_milli: usize) -> usize {
        let core = self.senders.len() % self.rig.workers.len();
        let id = self.rig.connect(core).unwrap();
        self.senders.push(Sender {
            core,
            id,
            input: input.into(),
            sent: 0,
            bytes_per_milli,
            replies: Vec::new(),
        });
        self.senders.len() - 1
    }

    fn pass_milli(&mut self) {
        self.millis += 1;
        self.rig.clock.secs = (self.millis / 1000) as u32;
        for core in 0..self.rig.workers.len() {
            let worker = &mut self.rig.workers[core];
            worker.set_uptime(Duration::from_millis(self.millis));
            let mut read_bytes = 0;
            for sender in self.senders.iter_mut().filter(|it| it.core == core) {
                let most = worker
                    .clients
                    .read_bytes_max(sender.id)
                    .unwrap_or(64 << 10)
                    .min(sender.bytes_per_milli);
                let end = sender.input.len().min(sender.sent + most);
                if worker.clients.wants_input(sender.id)
                    && sender.sent < end
                    && read_bytes < 1 << 20
                {
                    read_bytes += end - sender.sent;
                    worker.clients.receive(sender.id, &sender.input[sender.sent..end]);
                    sender.sent = end;
                }
            }
            self.rig.step(core, |id, piece| {
                let sender = self.senders.iter_mut().find(|it| (it.core, it.id) == (core, id));
                sender.unwrap().replies.extend(piece);
            });
            let worker = &mut self.rig.workers[core];
            for gone in self
                .senders
                .extract_if(.., |it| it.core == core && worker.clients.is_finished(it.id))
                .collect::<Vec<_>>()
            {
                worker.clients.close(gone.id);
            }
        }
    }

    /// Until each of the last `count` senders has this reply.
    fn millis_until(&mut self, count: usize, reply: &[u8]) -> u64 {
        let start = self.millis;
        while !self.senders.iter().rev().take(count).all(|it| it.replies == reply) {
            self.pass_milli();
            assert!(self.millis < start + 100_000, "no reply");
        }
        self.millis - start
    }

    fn kicks(&mut self) -> u64 {
        self.rig.workers.iter_mut().map(|it| Rig::count(it, Counter::BufferKicks)).sum()
    }
}

#[test]
fn a_crowd_that_never_finishes_delays_others_by_half_a_second_and_then_not_at_all() {
    let mut scene = Scene::new("-t 1");
    (0..300).for_each(|_| _ = scene.add(&set(900_000)[..100_000], 64 << 10));
    for (pause_millis, wait_millis_max) in [(50, 600), (1500, 100)] {
        (0..pause_millis).for_each(|_| scene.pass_milli());
        scene.add(&set(100), usize::MAX);
        assert_eq!(scene.millis_until(1, b"HD\r\n"), 1);
        (0..3).for_each(|_| _ = scene.add(&set(900_000), 64 << 10));
        let millis = scene.millis_until(3, b"HD\r\n");
        assert!(millis <= wait_millis_max, "{millis} ms");
    }
    assert!(scene.kicks() > 10 && Rig::waits_for_room(&scene.rig.workers[0]));
}

#[test]
fn slow_uploads_on_many_cores_all_finish() {
    let mut scene = Scene::new("-t 16");
    (0..48).for_each(|_| _ = scene.add(&set(1_000_000), 400));
    scene.millis_until(48, b"HD\r\n");
    assert_eq!(scene.kicks(), 0);
}

#[test]
fn long_key_lists_that_grow_side_by_side_all_finish() {
    let mut scene = Scene::new("-t 2");
    let list = format!("get{}\r\n", format!(" {}", "k".repeat(249)).repeat(4000));
    (0..60).for_each(|_| _ = scene.add(list.as_bytes(), 20_000));
    scene.millis_until(60, b"END\r\n");
    assert_eq!(scene.kicks(), 0);
}

#[test]
fn the_largest_item_fits_the_default_budget() {
    let mut scene = Scene::new("-t 1 -m 256 -I 100m");
    scene.add(&set((100 << 20) - 100), usize::MAX);
    scene.millis_until(1, b"HD\r\n");
}

#[test]
fn waiters_that_leave_no_room_themselves_are_thinned_out() {
    let mut scene = Scene::new("-t 1 --buffer-budget 8");
    (0..1000).for_each(|_| _ = scene.add(&set(900_000)[..4096], 4096));
    (0..20).for_each(|_| scene.pass_milli());
    scene.add(&set(900_000), 64 << 10);
    assert!(scene.millis_until(1, b"HD\r\n") < 1000 && scene.kicks() > 0);
}

#[test]
fn a_write_waits_for_a_stalled_reader_to_be_cut_off() {
    let mut scene = Scene::new("-t 1 -m 8");
    let (reader, mut keys) = (scene.rig.connect(0).unwrap(), String::new());
    for number in 0..100 {
        keys += &format!(" k{number}");
        let set = format!("ms k{number} 100000 q\r\n{}\r\n", "v".repeat(100_000));
        scene.rig.exchange(0, reader, set.as_bytes(), &mut Vec::new());
    }
    let worker = &mut scene.rig.workers[0];
    worker.clients.receive(reader, format!("get{keys}\r\n").as_bytes());
    worker.tick(scene.rig.clock, drop);
    let output = worker.clients.take_output(reader).unwrap();
    scene.add(&set(900_000), usize::MAX);
    let start = scene.millis;
    while scene.rig.workers[0].clients.next_cut_off().is_none() {
        scene.pass_milli();
        assert!(scene.millis < start + 100 && scene.senders[0].replies.is_empty());
    }
    scene.rig.workers[0].clients.sent(reader, output);
    // The value is read only now, at 64 KiB a millisecond.
    scene.millis_until(1, b"HD\r\n");
    assert!(scene.millis < start + 100);
}

#[test]
fn a_client_that_is_cut_off_leaves_no_key_list_behind() {
    let mut scene = Scene::new("-t 1");
    let (id, clock) = (scene.rig.connect(0).unwrap(), scene.rig.clock);
    let worker = &mut scene.rig.workers[0];
    worker.clients.receive(id, format!("get{}\r\nms k 0\r\n\r\n", " k".repeat(1 << 20)).as_bytes());
    worker.clients.cut_off(id);
    (0..3).for_each(|_| _ = worker.tick(clock, drop));
    assert!(worker.clients.is_finished(id) && worker.clients.holdings.held_bytes() == 0);
    assert_eq!(items(&scene.rig), 1);
}

#[test]
fn a_stop_runs_the_commands_that_were_read() {
    let mut rig = Scene::new("-t 3").rig;
    let id = rig.connect(0).unwrap();
    let sets: String = (0..3000).map(|number| format!("ms k{number} 0\r\n\r\nstats\r\n")).collect();
    rig.workers[0].clients.receive(id, sets.as_bytes());
    Worker::drain(&mut rig.workers);
    assert_eq!(items(&rig), 3000);
}

#[test]
fn an_upload_that_is_filling_its_room_is_not_the_worst_holder() {
    let mut scene = Scene::new("-t 1 --buffer-budget 8");
    scene.add(&set(1_000_000), 1000);
    scene.pass_milli();
    for _ in 0..50 {
        let id = scene.rig.connect(0).unwrap();
        scene.rig.workers[0].clients.receive(id, &set(900_000)[..100_000]);
    }
    (0..800).for_each(|_| scene.pass_milli());
    assert!(scene.kicks() > 0);
    scene.millis_until(1, b"HD\r\n");
    assert_eq!(scene.senders.len(), 1);
}

#[test]
fn a_reader_may_pause_with_most_of_the_cache_on_loan_while_nobody_needs_it() {
    let mut scene = Scene::new("-t 2");
    let (reader, mut keys) = (scene.rig.connect(0).unwrap(), String::new());
    for number in 0..50 {
        keys += &format!(" k{number}");
        let set = format!("ms k{number} 1000000 q\r\n{}\r\n", "v".repeat(1_000_000));
        scene.rig.exchange(0, reader, set.as_bytes(), &mut Vec::new());
    }
    let worker = &mut scene.rig.workers[0];
    worker.clients.receive(reader, format!("get{keys}\r\n").as_bytes());
    worker.tick(scene.rig.clock, drop);
    assert!(worker.clients.take_output(reader).unwrap().len() > 50_000_000);
    scene.add(&set(100_000).repeat(30), 1000);
    assert!(scene.millis_until(1, &b"HD\r\n".repeat(30)) >= 3000);
    assert_eq!(scene.rig.workers[0].clients.next_cut_off(), None);
}

#[test]
fn slow_uploads_beyond_half_of_the_cache_all_finish_and_let_a_smaller_one_pass() {
    let mut scene = Scene::new("-t 2 -m 256 -I 5m");
    (0..60).for_each(|_| _ = scene.add(&set(4_000_000), 20_000));
    (0..20).for_each(|_| scene.pass_milli());
    assert!(scene.rig.workers.iter().any(Rig::waits_for_room));
    scene.add(&set(100_000), 20_000);
    assert!(scene.millis_until(1, b"HD\r\n") <= 7);
    scene.millis_until(61, b"HD\r\n");
    assert_eq!(scene.kicks(), 0);
}

#[test]
fn buffers_past_the_budget_evict_as_much_and_give_it_back() {
    let mut scene = Scene::new("-t 2 -m 32 --buffer-budget 8");
    let fill = |rig: &mut Rig| {
        let id = rig.connect(0).unwrap();
        for number in 0..5000 {
            let set = format!("ms f{number} 10000 q\r\n{:10000}\r\n", "");
            rig.exchange(0, id, set.as_bytes(), &mut Vec::new());
        }
        items(rig)
    };
    let full = fill(&mut scene.rig);
    let list = format!("get{}", format!(" {}", "k".repeat(249)).repeat(4000));
    (0..12).for_each(|_| _ = scene.add(list.as_bytes(), 64 << 10));
    (0..2000).for_each(|_| scene.pass_milli());
    let (shared, left) = (scene.rig.shared.clone(), items(&scene.rig));
    let held_bytes = shared.budget.heap_bytes() + left as usize * 10_000;
    assert!(shared.budget.heap_bytes() >= 12_000_000 && held_bytes <= 38 << 20, "{held_bytes}");
    scene.senders.iter_mut().for_each(|sender| sender.input.extend(b"\r\n"));
    scene.millis_until(12, b"END\r\n");
    scene.pass_milli();
    shared.budget.repay(|| {});
    assert_eq!((scene.kicks(), shared.cache.pool(0).borrowed_bytes()), (0, 0));
    let refilled = fill(&mut scene.rig);
    assert!(refilled >= full * 99 / 100, "{refilled} of {full}");
}

#[test]
fn past_every_bound_a_core_without_a_culprit_closes_nobody() {
    let mut scene = Scene::new("-t 2 -m 2 --buffer-budget 8");
    let (good, culprits) =
        (scene.rig.connect(1).unwrap(), [(); 12].map(|()| scene.rig.connect(0).unwrap()));
    for id in culprits {
        scene.rig.workers[0].clients.receive(id, &b"stats\r\n".repeat(150_000));
    }
    for _ in 0..3 {
        scene.rig.workers[1].clients.receive(good, b"mn\r\n");
        scene.rig.clock.secs += 1;
        scene.rig.workers.iter_mut().for_each(|it| _ = it.tick(scene.rig.clock, drop));
    }
    let kicks = scene.rig.workers.iter_mut().map(|it| Rig::count(it, Counter::BufferKicks) > 0);
    assert_eq!(kicks.collect::<Vec<_>>(), [true, false]);
}

#[test]
fn past_every_bound_a_small_waiter_is_spared_while_others_hold_the_memory() {
    let (mut scene, whole) = (Scene::new("-t 1 -m 2 --buffer-budget 8"), set(900_000));
    let culprits = [(); 12].map(|()| scene.add(b"", 0));
    scene.add(&whole[..100_000], 4096);
    (0..10).for_each(|_| scene.pass_milli());
    let waiter = scene.add(&whole, 4096);
    (0..100).for_each(|_| scene.pass_milli());
    let Sender { id, sent, .. } = scene.senders[waiter];
    assert!(sent <= 8 << 10 && scene.kicks() == 0, "it does not wait");
    for culprit in culprits {
        scene.rig.workers[0].clients.receive(scene.senders[culprit].id, &b"get ".repeat(250_000));
    }
    (0..10).for_each(|_| scene.pass_milli());
    assert!(scene.kicks() > 0 && scene.senders.last().is_some_and(|it| it.id == id));
    for _ in 0..2000 {
        // As a driver does.
        scene.rig.shared.budget.repay(|| {});
        scene.pass_milli();
    }
    assert_eq!(scene.senders.last().unwrap().replies, b"HD\r\n");
}

#[test]
fn the_driver_is_told_when_a_waiter_gets_its_room() {
    let Scene { mut rig, millis, .. } = Scene::new("-t 1 -m 2 --buffer-budget 8");
    let ids: Vec<_> = (0..200).map(|_| rig.connect(0).unwrap()).collect();
    ids.iter().for_each(|&id| rig.workers[0].clients.receive(id, &set(40_000)[..100]));
    rig.step(0, |_, _| {});
    let worker = &mut rig.workers[0];
    let (admitted, waiting): (Vec<_>, Vec<_>) =
        ids.iter().partition(|&&id| worker.clients.wants_input(id));
    admitted.into_iter().for_each(|id| worker.clients.end_input(id));
    worker.tick(rig.clock, drop);
    while worker.clients.next_changed().is_some() {}
    worker.set_uptime(Duration::from_millis(millis + 1));
    worker.tick(rig.clock, drop);
    let told: Vec<_> = std::iter::from_fn(|| worker.clients.next_changed()).collect();
    assert!(worker.clients.wants_input(waiting[0]) && told.contains(&waiting[0]));
}
