//! A core that really stands still.

use super::site::{Reply, Site, get};
use crate::halt::HaltedThread;
use crate::support::client::Client;
use crate::support::driver::Driver;
use crate::support::time::wait_until;

crate::on_each_driver!(a_stuck_core_is_named_until_it_runs_again);

fn a_stuck_core_is_named_until_it_runs_again(driver: Driver) {
    let site = Site::start(&format!("--io {}", driver.name()));
    assert_eq!(site.get("/healthz").body, "ok\n");
    let Some(halted) = HaltedThread::of(&site.server, "core-2") else { return };

    // More scrapes than there is room for, all waiting for that core.
    let ask = |path| {
        let mut client = Client::connect(site.address);
        client.send(get(path));
        client
    };
    let _crowd: Vec<_> = (0..40).map(|_| ask("/metrics")).collect();
    // On a loaded machine, another core may be late too.
    wait_until("only that core is blamed", || {
        let [health, status, metrics] = ["/healthz", "/status.json", "/metrics"].map(ask);
        let [health, status, metrics] =
            [health, status, metrics].map(|mut it| Reply::read(&mut it));
        let scrape = metrics.samples();
        assert_eq!([health.status, status.status, metrics.status], [503, 503, 200]);
        assert_eq!(scrape["memcached_up"], 0.0);
        let stuck =
            [0, 1, 2, 3].map(|it| scrape[&format!("corecache_shard_stuck{{shard=\"{it}\"}}")]);
        health.body == "core 2 is stuck: no answer in 2 s\n" && stuck == [0.0, 0.0, 1.0, 0.0]
    });

    drop(halted);
    assert_eq!(site.get("/healthz").body, "ok\n");
    assert_eq!(site.scrape()["memcached_up"], 1.0);
}
