//! Cores that are handed other nodes' flushes.

use crate::config::Config;
use crate::protocol::Invalidation;
use crate::worker::{ConnectionId, Rig};

struct Bench {
    rig: Rig,
    client: ConnectionId,
}

impl Bench {
    fn new() -> Self {
        let key = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&key, "ab".repeat(32)).unwrap();
        let flags = ["-t", "1", "--cluster-listen", "127.0.0.1:0", "--cluster-key-file"];
        let config = Config::from_args(flags.into_iter().chain(key.path().to_str())).unwrap();
        let mut rig = Rig::new(config).unwrap();
        let mut bench = Self { client: rig.connect(0).unwrap(), rig };
        assert_eq!(bench.ask("ms a 1\r\nx\r\nms b 1\r\nx\r\n"), "HD\r\nHD\r\n");
        bench
    }

    fn ask(&mut self, request: &str) -> String {
        let mut replies = Vec::new();
        self.rig.exchange(0, self.client, request.as_bytes(), &mut replies);
        String::from_utf8(replies).unwrap()
    }

    /// The last is of the prefix `a`.
    fn hand_over(&self, count: u64) {
        let others = (1..count).map(|hash| Invalidation { hash, prefix_bytes: 0 });
        let flushes: Vec<_> = others.chain(Invalidation::of_prefix(b"a")).collect();
        self.rig.shared.invalidate_for_fleet("", &flushes);
    }
}

#[test]
fn a_backlog_takes_many_ticks_unless_the_core_is_not_serving() {
    let mut bench = Bench::new();
    bench.hand_over(1000);
    assert_eq!(bench.ask("mg a\r\n"), "HD\r\n", "the client had to wait for all of it");
    assert_eq!(bench.ask("mg a\r\nms a 1\r\nx\r\n"), "EN\r\nHD\r\n");
    bench.hand_over(1000);
    bench.rig.shared.hub.claim(0).unwrap().shard().follow_fleet(bench.rig.clock, usize::MAX);
    assert_eq!(bench.ask("mg a\r\nmg b\r\n"), "EN\r\nHD\r\n");
}

#[test]
fn a_core_that_falls_too_far_behind_empties_its_shard_and_keeps_a_delayed_flush() {
    let mut bench = Bench::new();
    assert_eq!(bench.ask("flush_all 100\r\n"), "OK\r\n");
    bench.hand_over(65_536);
    bench.hand_over(1);
    assert_eq!(bench.ask("mg b\r\nms b 1\r\nx\r\n"), "EN\r\nHD\r\n");
    assert!(bench.ask("stats cluster\r\n").contains("STAT self_flushes 1\r\n"));
    assert_eq!(bench.ask("mg b\r\n"), "HD\r\n");
    bench.rig.clock.secs += 102;
    assert_eq!(bench.ask("mg b\r\n"), "EN\r\n");
}
