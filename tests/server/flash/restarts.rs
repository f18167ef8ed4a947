//! Flash across a stop, and across a crash.

use std::fs;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use super::{Site, await_disk, fill, hits, value};
use crate::support::data::store_command;
use crate::support::process::Process;
use crate::support::site::stop;

const FLAGS: &str = "-m 4 -I 64k -e cache -o ext_path=a:16m,ext_path=b:32m:old";

#[test]
fn a_stop_keeps_flash_whatever_the_threads_and_the_driver() {
    let site = Site::new();
    let mut server = site.start(&format!("-t 2 {FLAGS}"));
    let mut client = server.connect();
    fill(&mut client, 0..4000);
    client.check(store_command("append", "k0", b">"), "STORED\r\n");
    let token = client.cas_of("k1");
    for flags in ["-t 5 --io epoll", "-t 1 --eviction lru", "-t 4", "-t 2 -m 2"] {
        stop(server);
        server = site.start(&format!("{FLAGS} -m 8 {flags}"));
        client = server.connect();
        assert_eq!(hits(&mut client, 1..4000), 3999, "{flags}");
        assert!(client.get("k0") == Some([&value(0)[..], b">"].concat()));
        assert_eq!(client.cas_of("k1"), token);
        // The segments that several threads now share come free again.
        (0..3).for_each(|_| fill(&mut client, 2000..4000));
    }
    assert_eq!(hits(&mut client, 1..4000), 3999);
}

#[test]
fn with_a_key_neither_keys_nor_values_are_readable_in_the_file() {
    for (flags, is_readable) in [("", true), ("--memory-file-key key", false)] {
        let site = Site::new();
        fs::write(site.path("key"), "01".repeat(32)).unwrap();
        let flags = format!("-t 2 {FLAGS} -o ext_item_age=0 {flags}");
        let server = site.start(&flags);
        server.connect().set("secret-name", "secret-value ".repeat(100));
        await_disk(&mut server.connect(), 1);
        stop(server);
        let file = fs::read(site.path("a")).unwrap();
        assert_eq!(memchr::memmem::find(&file, b"secret-").is_some(), is_readable);
        let server = site.start(&flags);
        assert_eq!(
            server.connect().get("secret-name").unwrap(),
            "secret-value ".repeat(100).as_bytes()
        );
    }
}

#[test]
fn flash_that_is_not_as_it_was_saved_starts_empty_and_memory_is_kept() {
    type Change = fn(&Site);
    let changes: [(Change, &str); 5] = [
        (|site| fs::remove_file(site.path("b")).unwrap(), FLAGS),
        (|site| _ = site.start("-t 1 -o ext_path=a:16m"), FLAGS),
        (|_| {}, "-e cache -o ext_path=a:17m,ext_path=b:32m:old"),
        (|_| {}, "-e cache"),
        (
            |site| fs::write(site.path("key"), "01".repeat(32) + "\nnone").unwrap(),
            "-e cache --memory-file-key key -o ext_path=a:16m,ext_path=b:32m:old",
        ),
    ];
    for (change, flags) in changes {
        let site = Site::new();
        let server = site.start(&format!("-t 2 {FLAGS} -o ext_item_age=0"));
        let mut client = server.connect();
        client.set("small", "v");
        fill(&mut client, 0..50);
        await_disk(&mut client, 50);
        stop(server);
        change(&site);
        let mut server = site.start(&format!("-t 2 {flags}"));
        server.process.wait_for_line("loaded 1 items");
        server.process.wait_for_line("50 were on flash that is not there now");
        assert_eq!(server.connect().stat("curr_items"), 1);
    }
}

#[test]
fn keys_of_flash_that_is_gone_do_not_land_in_new_segments() {
    let site = Site::new();
    let server = site.start("-t 1 -m 24 -e cache -o ext_path=f:64m");
    fill(&mut server.connect(), 0..6000);
    stop(server);
    // Less memory makes the load itself write to flash.
    let server = site.start("-t 1 -m 8 -e cache -o ext_path=f:128m");
    let mut client = server.connect();
    let items = client.stat("curr_items") as usize;
    assert!(items < 6000 && client.stat("extstore_objects_used") > 500);
    assert_eq!((hits(&mut client, 0..6000), client.stat("badcrc_from_extstore")), (items, 0));
}

/// Each round writes new values, so one from an earlier round shows.
#[test]
fn a_kill_at_any_point_leaves_nothing_old_to_read() {
    let (site, mut rng) = (Site::new(), fastrand::Rng::with_seed(1));
    let (flags, mut latest) = (format!("-t 2 {FLAGS}"), None);
    for round in 0..16 {
        let mut server = site.start(&flags);
        let mut client = server.connect();
        for number in (0..1500).step_by(7) {
            let found = client.get(&format!("k{number}"));
            assert!(found.is_none() || found == latest.map(value), "k{number} in round {round}");
        }
        let sets =
            (0..1500).flat_map(|number| store_command("set", &format!("k{number}"), &value(round)));
        let sets: Vec<_> = sets.collect();
        let pause = Duration::from_micros(rng.u64(..30_000));
        if round % 4 == 0 {
            // In the middle of the writes, after which nothing may be left.
            thread::scope(|scope| {
                scope.spawn(|| client.try_send(&sets));
                thread::sleep(pause);
                server.process.signal(libc::SIGKILL);
            });
            latest = None;
            continue;
        }
        client.check_duplex(&sets, "STORED\r\n".repeat(1500).as_bytes());
        latest = Some(round);
        if round % 4 == 1 {
            // In the middle of the save.
            server.process.signal(libc::SIGTERM);
            thread::sleep(pause);
        } else {
            stop(server);
            // In the middle of the next load.
            let _loading = (round % 4 == 2).then(|| Process::spawn(&mut site.command(&flags)));
            thread::sleep(pause);
        }
    }
}

/// These files must never be made again: they stand for the caches of past releases.
#[test]
fn version_3_files_open_with_their_flash() {
    let fixtures = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    for (name, flags) in
        [("version-3", "-t 3"), ("version-3-encrypted", "-t 1 --memory-file-key key")]
    {
        let site = Site::new();
        fs::copy(fixtures.join(format!("{name}.cache")), site.path("cache")).unwrap();
        // The fixture lacks the zeros at the file's end.
        fs::copy(fixtures.join(format!("{name}.flash")), site.path("flash")).unwrap();
        fs::write(site.path("key"), "01".repeat(32)).unwrap();
        let server = site.start(&format!("{flags} -e cache -o ext_path=flash:1m"));
        let (mut client, long) = (server.connect(), "abcdefghij".repeat(100));
        client.check("mg plain f v\r\n", format!("VA 1000 f7\r\n{long}\r\n"));
        assert_eq!(client.get("number").unwrap(), format!("41 {long}").as_bytes());
        assert_eq!(client.get("small").unwrap(), b"hello");
        client.check("incr number 1\r\nflush_tag red\r\nmg plain\r\n", "42\r\nOK\r\nEN\r\n");
        assert_eq!(client.stat("get_extstore"), 2);
    }
}
