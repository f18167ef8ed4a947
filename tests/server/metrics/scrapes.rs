//! The numbers in `/metrics`.

use std::io::Write;

use super::site::{Scrape, Site};
use crate::support::data::key_on_each_shard;
use crate::support::time::wait_until;

#[track_caller]
fn check(scrape: &Scrape, expected: &[(&str, u64)]) {
    for &(series, value) in expected {
        assert_eq!(scrape.get(series), Some(&(value as f64)), "{series}");
    }
}

#[test]
fn commands_are_counted_as_the_exporter_counts_them() {
    let site = Site::start("-m 32 -c 77");
    let mut client = site.server.connect();
    for key in ["a", "b", "c"] {
        client.set(key, "1");
    }
    let token = client.cas_of("a");
    client.check(format!("cas a 0 0 1 {token}\r\n2\r\n").repeat(2), "STORED\r\nEXISTS\r\n");
    client.check("cas absent 0 0 1 1\r\n2\r\n", "NOT_FOUND\r\n");
    client.check("get x y\r\nincr b 1\r\ndelete c\r\n", "END\r\n2\r\nDELETED\r\n");
    let scrape = site.scrape();
    check(
        &scrape,
        &[
            ("memcached_up", 1),
            ("memcached_limit_bytes", 32 << 20),
            ("memcached_max_connections", 77),
            ("memcached_current_connections", 1),
            ("memcached_current_items", 2),
            ("memcached_current_bytes", client.stat("bytes")),
            (r#"memcached_commands_total{command="set",status="hit"}"#, 3),
            (r#"memcached_commands_total{command="get",status="hit"}"#, 1),
            (r#"memcached_commands_total{command="get",status="miss"}"#, 2),
            (r#"memcached_commands_total{command="cas",status="hit"}"#, 1),
            (r#"memcached_commands_total{command="cas",status="miss"}"#, 1),
            (r#"memcached_commands_total{command="cas",status="badval"}"#, 1),
            (r#"memcached_commands_total{command="incr",status="hit"}"#, 1),
            (r#"memcached_commands_total{command="delete",status="hit"}"#, 1),
            (r#"memcached_slab_current_items{slab="1"}"#, 2),
            (r#"memcached_slab_chunks_used{slab="1"}"#, 2),
            (r#"memcached_slab_commands_total{command="delete",slab="1",status="hit"}"#, 1),
            ("corecache_buffer_budget_bytes", 32 << 20),
        ],
    );
    assert!(!scrape.keys().any(|series| series.starts_with("corecache_tenant")));
}

#[test]
fn each_shard_has_its_series() {
    let site = Site::start("");
    site.server.connect().set(&key_on_each_shard("k", 4)[2], "v");
    let scrape = site.scrape();
    for shard in 0..4 {
        let series = |name| format!("corecache_shard_{name}{{shard=\"{shard}\"}}");
        let owned = u64::from(shard == 2);
        check(&scrape, &[(&series("items"), owned), (&series("stuck"), 0)]);
        check(&scrape, &[(&series("keys_served_total"), owned)]);
    }
}

#[test]
fn the_histogram_is_stats_latency_in_seconds() {
    let site = Site::start("");
    let mut client = site.server.connect();
    wait_until("a get is timed", || {
        client.check("get k\r\n".repeat(100), "END\r\n".repeat(100));
        client.stats("stats latency")["get:count"] != "0"
    });
    let (stats, scrape) = (client.stats("stats latency"), site.scrape());
    let stat = |name: &str| stats[&format!("get:{name}")].parse::<f64>().unwrap();
    let sample = |part: &str, bound: &str| {
        scrape[&format!("corecache_command_duration_seconds_{part}{{command=\"get\"{bound}}}")]
    };
    for (bound, name) in [("0.00001", "le_10us"), ("0.0025", "le_2500us"), ("1", "le_1000000us")] {
        assert_eq!(sample("bucket", &format!(",le=\"{bound}\"")), stat(name));
    }
    assert_eq!([sample("bucket", ",le=\"+Inf\""), sample("count", "")], [stat("count"); 2]);
    assert_eq!(sample("sum", ""), stat("sum_us") / 1e6);
}

#[test]
fn the_curve_appears_once_it_has_enough_samples() {
    let site = Site::start("-m 8");
    let point = r#"corecache_mrc_hit_ratio{multiple="0.25"}"#;
    let scrape = site.scrape();
    assert_eq!((scrape["corecache_mrc_ready"], scrape.get(point)), (0.0, None));

    let mut client = site.server.connect();
    let reads: String = (0..20_000).map(|key| format!("mg key{key}\r\n")).collect();
    let writes: String = (0..20_000).map(|key| format!("ms key{key} 1 q\r\nv\r\n")).collect();
    client.check(writes + "mn\r\n", "MN\r\n");
    wait_until("the curve is ready", || {
        client.check_duplex(reads.as_bytes(), "HD\r\n".repeat(20_000).as_bytes());
        client.stats("stats mrc")["status"] == "ok"
    });
    let (stats, scrape) = (client.stats("stats mrc"), site.scrape());
    assert_eq!(scrape[point], stats["0.25:hit_ratio"].parse::<f64>().unwrap());
    let largest = r#"corecache_mrc_memory_bytes{multiple="4"}"#;
    check(&scrape, &[("corecache_mrc_ready", 1), (largest, 32 << 20)]);
}

#[test]
fn tenants_have_their_series_and_keep_their_keys() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let tenant = |name| format!("[tenants.\"{name}\"]\nmemory = \"8m\"\npassword = \"secret\"\n");
    write!(file, "{}{}", tenant("web"), tenant("jobs-1.eu")).unwrap();
    let site = Site::start(&format!("--metrics-keys --tenants {}", file.path().display()));
    let mut client = site.server.connect();
    client.set("auth", "web secret");
    client.set("private", "v");
    client.check("mg private\r\n".repeat(2000), "HD\r\n".repeat(2000));
    check(
        &site.scrape(),
        &[
            (r#"corecache_tenant_limit_bytes{tenant="web"}"#, 8 << 20),
            (r#"corecache_tenant_items{tenant="web"}"#, 1),
            (r#"corecache_tenant_connections{tenant="web"}"#, 1),
            (r#"corecache_tenant_get_hits_total{tenant="web"}"#, 2000),
            (r#"corecache_tenant_items{tenant="jobs-1.eu"}"#, 0),
        ],
    );
    let keys = site.get("/hotkeys.json");
    assert!(keys.status == 200 && !keys.body.contains("private"), "{}", keys.body);
}

#[test]
fn flash_has_series_only_when_it_is_on() {
    let is_of_flash = |series: &String| series.contains("extstore") || series.contains("flash");
    assert!(!Site::start("").scrape().keys().any(is_of_flash));

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("f");
    let site = Site::start(&format!("-o ext_path={}:64m,ext_item_age=0", path.display()));
    let mut client = site.server.connect();
    client.set("key", [b'x'; 1000]);
    wait_until("it has moved down", || client.stat("extstore_objects_used") == 1);
    assert!(client.get("key").is_some());
    let record_bytes = 3 + 1000 + 21;
    check(
        &site.scrape(),
        &[
            ("memcached_extstore_objects_used", 1),
            ("memcached_extstore_objects_read_total", 1),
            ("memcached_extstore_bytes_used", record_bytes),
            ("memcached_extstore_bytes_limit", client.stat("extstore_limit_maxbytes")),
            ("corecache_flash_moved_down_bytes_total", record_bytes),
            (r#"corecache_flash_dropped_total{reason="full"}"#, 0),
        ],
    );
}
