//! `-o ext_path`, on real files.

mod files;
mod restarts;

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread;

use crate::hard_clients::check_peak_with;
use crate::support::client::Client;
use crate::support::data::{KIB, MIB, hit, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::packet::Packet;
use crate::support::process::allow_many_files;
use crate::support::site::Site;
use crate::support::time::wait_until;

crate::on_each_driver!(
    every_protocol_reads_and_changes_what_is_on_flash,
    a_crowd_of_readers_of_large_values_is_served_within_memory,
    a_damaged_or_shortened_file_gives_misses_and_a_line_in_the_log,
);

const VALUE_BYTES: usize = 5000;

fn value(number: usize) -> Vec<u8> {
    seeded_bytes(number as u64, VALUE_BYTES)
}

/// At the pace of the disk, so that nothing is dropped even on a slow one.
fn fill(client: &mut Client, numbers: Range<usize>) {
    for number in numbers {
        client.set(&format!("k{number}"), value(number));
        if number % 400 == 0 {
            wait_until("the disk has caught up", || client.stat("extstore_io_queue") == 0);
        }
    }
}

/// None may have a wrong value.
fn hits(client: &mut Client, numbers: Range<usize>) -> usize {
    let is_hit = |&number: &usize| {
        let found = client.get(&format!("k{number}"));
        found.inspect(|it| assert!(*it == value(number), "k{number} is wrong")).is_some()
    };
    numbers.filter(is_hit).count()
}

/// With `ext_item_age=0`.
fn await_disk(client: &mut Client, records: u64) {
    wait_until("all is on the disk", || {
        let stats = client.stats("stats");
        let stat = |name: &str| stats[name].parse::<u64>().unwrap();
        let is_written = stat("flash_device_bytes_written") >= stat("extstore_bytes_written");
        stat("extstore_objects_used") == records && is_written && stat("extstore_io_queue") == 0
    });
}

fn every_protocol_reads_and_changes_what_is_on_flash(driver: Driver) {
    let site = Site::new();
    let server =
        site.start(&format!("--io {} -t 3 -m 4 -o ext_path=a:16m,ext_path=b:32M", driver.name()));
    let (mut client, mut binary) = (server.connect(), server.connect_binary());
    client.set("counter", format!("41{:998}", ""));
    client.check([b"ms tagged 5000 F7 T1000 Gred\r\n", &value(0)[..], b"\r\n"].concat(), "HD\r\n");
    let token = client.cas_of("tagged");
    fill(&mut client, 0..5000);
    assert_eq!(hits(&mut client, 0..5000), 5000);
    assert!(client.stat("get_extstore") > 4000 && client.stat("evictions") == 0);

    let list: String = (0..300).map(|number| format!(" k{number} absent")).collect();
    let replies = (0..300).flat_map(|number| hit(&format!("k{number}"), &value(number)));
    client.check(format!("get{list}\r\n"), replies.chain(*b"END\r\n").collect::<Vec<_>>());
    let head = format!("VA 5000 f7 c{token}\r\n");
    client.check("mg tagged f c v\r\n", [head.as_bytes(), &value(0), b"\r\n"].concat());
    client.check_ttl("tagged", 1000);
    client.check("flush_tag red\r\nmg tagged\r\nincr counter 1\r\n", "OK\r\nEN\r\n42\r\n");
    client.check(store_command("append", "k400", b">"), "STORED\r\n");
    client.check(store_command("prepend", "k400", b"<"), "STORED\r\n");
    assert!(client.get("k400") == Some([b"<", &value(400)[..], b">"].concat()));
    binary.check_value("k500", value(500));
    let append = Packet::keyed(0x0e, "k501").value(">");
    binary.store(append);
    binary.check_value("k501", [&value(501)[..], b">"].concat());

    client.check("flush_all\r\n", "OK\r\n");
    wait_until("flash is empty", || client.stat("extstore_bytes_used") == 0);
    assert!(client.stat("extstore_pages_used") <= 3);
}

fn a_crowd_of_readers_of_large_values_is_served_within_memory(driver: Driver) {
    allow_many_files();
    let site = Site::new();
    let flags = "-t 4 -m 64 -o ext_path=f:256m,ext_item_age=0,ext_recache_rate=0";
    let server = site.start(&format!("--io {} {flags}", driver.name()));
    let (mut good, large) = (server.connect(), seeded_bytes(1, 900 * KIB));
    (0..4).for_each(|number| good.set(&format!("large{number}"), &large));
    await_disk(&mut good, 4);
    let sets: String = (0..400_000).map(|it| format!("ms s{it} 150 q\r\n{:150}\r\n", "")).collect();
    for part in sets.as_bytes().chunks(MIB) {
        good.send(part);
    }
    (0..4).for_each(|number| good.set(&format!("large{number}"), &large));
    await_disk(&mut good, 4);
    thread::scope(|scope| {
        for mut client in (0..100).map(|_| server.connect()).collect::<Vec<_>>() {
            let large = &large;
            scope.spawn(move || {
                client.send("get large0 large1 large2 large3\r\n");
                (0..4).for_each(|number| client.expect(hit(&format!("large{number}"), large)));
                client.expect("END\r\n");
            });
        }
    });
    assert_eq!(good.stat("buffer_kicks") + good.stat("stalled_kicks"), 0);
    check_peak_with(&server, 48);
}

fn a_damaged_or_shortened_file_gives_misses_and_a_line_in_the_log(driver: Driver) {
    let site = Site::new();
    let mut server =
        site.start(&format!("--io {} -t 1 -o ext_path=f:64m,ext_item_age=0", driver.name()));
    let mut client = server.connect();
    fill(&mut client, 0..200);
    await_disk(&mut client, 200);
    let file = File::options().write(true).open(site.path("f")).unwrap();
    file.write_all_at(b"damage", 4096 + 7000).and_then(|()| file.sync_all()).unwrap();
    assert_eq!(hits(&mut client, 0..2), 1);
    server.process.wait_for_line("flash: a damaged record");
    file.set_len(4096).unwrap();
    assert_eq!(hits(&mut client, 100..200), 0);
    assert_eq!(["badcrc_from_extstore", "miss_from_extstore"].map(|it| client.stat(it)), [1, 101]);
    assert!(client.stat("flash_io_errors") >= 100);
    fill(&mut client, 200..300);
    assert_eq!(hits(&mut client, 200..300), 100);
}

#[test]
fn each_tenant_has_its_share_and_its_own_keys() {
    let site = Site::new();
    let tenant = |name| format!("[tenants.{name}]\npassword = \"pw\"\nmemory = \"4m\"\n");
    fs::write(site.path("tenants"), tenant("calm") + &tenant("busy")).unwrap();
    let server = site.start("-t 2 -m 8 -I 64k --tenants tenants -o ext_path=f:32m");
    let [mut calm, mut busy] = ["calm", "busy"].map(|name| {
        let mut client = server.connect();
        client.set("login", format!("{name} pw"));
        client
    });
    fill(&mut calm, 0..2500);
    (0..12_000).for_each(|number| busy.set(&format!("k{number}"), [b'b'; VALUE_BYTES]));
    assert_eq!(hits(&mut calm, 0..2500), 2500);
    assert!(busy.stat("flash_dropped_full") > 0 && calm.stat("flash_dropped_full") == 0);
    assert!(busy.stat("extstore_bytes_used") <= 16 << 20);
    calm.check("stats extstore\r\n", "CLIENT_ERROR this command needs an admin\r\n");
}

#[test]
fn a_tenants_share_of_flash_follows_its_quota() {
    let site = Site::new();
    let tenant = |mib| format!("[tenants.t{mib}]\npassword = \"pw\"\nmemory = \"{mib}m\"\n");
    fs::write(site.path("tenants"), tenant(2) + &tenant(6)).unwrap();
    let server = site.start("-t 1 -m 8 -I 64k --tenants tenants -o ext_path=f:32m");
    let [small, large] = [2, 6].map(|mib| {
        let mut client = server.connect();
        client.set("login", format!("t{mib} pw"));
        fill(&mut client, 0..10_000);
        assert!(client.stat("flash_dropped_full") > 0);
        client.stat("extstore_bytes_used")
    });
    assert!(small <= 8 << 20 && (16 << 20..=24 << 20).contains(&large), "{small} and {large}");
}

#[test]
fn many_tenants_that_write_a_little_lose_nothing() {
    let site = Site::new();
    let tenant = |name| format!("[tenants.t{name}]\npassword = \"pw\"\nmemory = \"4m\"\n");
    fs::write(site.path("tenants"), (0..12).map(tenant).collect::<String>()).unwrap();
    let server =
        site.start("-t 4 -m 52 -I 64k --tenants tenants -o ext_path=f:256m,ext_item_age=0");
    let log_in = |name| {
        let mut client = server.connect();
        client.set("login", format!("t{name} pw"));
        client
    };
    let mut clients: Vec<_> = (0..12).map(log_in).collect();
    for client in &mut clients {
        fill(client, 1..20);
        // Each of its threads now has a block open, and that must leave room for the others'.
        wait_until("all has moved down", || client.stat("extstore_objects_used") == 19);
    }
}

#[test]
fn statistics_and_commands_have_memcacheds_names() {
    let site = Site::new();
    let flags = "-t 1 -I 64k -o ext_path=f:8m,ext_path=s:8m:old,ext_item_size=900,ext_threads=3";
    let mut server = site.start(flags);
    server.process.wait_for_line("ignoring -o ext_threads");
    let mut client = server.connect();
    client.check("extstore item_age 0\r\nextstore max_frag 0.5\r\n", "OK\r\nOK\r\n");
    client.check("extstore item_age x\r\nextstore bogus 1\r\nextstore\r\n", "ERROR\r\n".repeat(3));
    server.process.wait_for_line("ignoring `extstore max_frag`");
    client.check_stats("stats settings", &[("ext_item_size", "900"), ("ext_item_age", "0")]);
    fill(&mut client, 0..1);
    await_disk(&mut client, 1);
    let pages =
        [("0:bytes", "5023"), ("0:free_bucket", "0"), ("1:version", "0"), ("40:free_bucket", "4")];
    client.check_stats("stats extstore", &pages);
    client.check_stats(
        "stats",
        &[("extstore_pages_used", "1"), ("flash_write_amplification", "1.63")],
    );
    client.check("stats reset\r\n", "RESET\r\n");
    client
        .check_stats("stats", &[("extstore_objects_written", "0"), ("extstore_objects_used", "1")]);
}
