//! Kills, full disks, damage, and files that are someone else's.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, geteuid, prlimit};

use super::{fill, log_of, new_site, saved, stop};
use crate::support::data::{KIB, seeded_bytes};
use crate::support::driver::skip;
use crate::support::process::Process;
use crate::support::server::refusal;

/// The pauses only choose where a kill lands; every outcome is checked.
#[test]
fn no_kill_brings_back_an_old_value() {
    const ITEMS: usize = 4000;
    let (site, mut rng) = (new_site(), fastrand::Rng::with_seed(6));
    let value = |round: usize| format!("{round:0>1000}");
    let mut kill_after = |process: &mut Process, line: &str| {
        while !process.next_log_line().unwrap().starts_with(line) {}
        let micros_max = 1 << rng.u32(8..17);
        thread::sleep(Duration::from_micros(rng.u64(..micros_max)));
        if process.exit_status().is_none() {
            process.signal(libc::SIGKILL);
        }
        process.wait();
    };
    for round in 1..=24 {
        let is_saved = site.path("cache").exists();
        let mut server = site.start(&format!("-t {}", 1 + round % 4));
        assert!(!log_of(&server).contains("warning"), "{}", log_of(&server));
        assert!(!site.path("cache").exists() && !site.path("cache.corecache-draft").exists());
        let mut client = server.connect();
        assert_eq!(client.stat("curr_items"), if is_saved { ITEMS as u64 - 1 } else { 0 });
        for number in (0..100).chain([ITEMS - 1]) {
            let expected = (is_saved && number != round - 1).then(|| value(round - 1).into_bytes());
            assert!(client.get(&format!("key{number}")) == expected, "round {round}, key{number}");
        }
        fill(&mut client, 0..ITEMS, |_| value(round));
        client.check(format!("delete key{round}\r\n"), "DELETED\r\n");
        match round % 6 {
            0 => drop(server),
            1 | 2 => {
                stop(server);
                kill_after(&mut Process::spawn(&mut site.command("")), "loading");
                assert!(!site.path("cache").exists());
            }
            3 => drop(stop(server)),
            _ => {
                server.process.signal(libc::SIGTERM);
                kill_after(&mut server.process, "saving");
            }
        }
    }
}

#[test]
fn a_full_disk_is_an_error_and_leaves_no_file() {
    let site = new_site();
    let mut server = site.start("");
    server.connect().set("k", seeded_bytes(1, 500 * KIB));
    let limit = Rlimit { current: Some(100 << 10), maximum: Some(100 << 10) };
    prlimit(Pid::from_raw(server.process.pid() as i32), Resource::Fsize, limit).unwrap();
    server.process.signal(libc::SIGTERM);
    assert_eq!(server.process.wait().code(), Some(74));
    let line = server.process.log().last().unwrap();
    assert!(line.contains("cannot save the cache") && line.contains("too large"), "{line}");
    assert!(!site.path("cache").exists() && !site.path("cache.corecache-draft").exists());
}

#[test]
fn damage_is_reported_and_the_server_starts() {
    let site = new_site();
    let server = site.start("");
    server.connect().set("k", seeded_bytes(1, KIB));
    stop(server);
    let good = saved(&site);
    let flipped = |at: usize| [&good[..at], &[!good[at]], &good[at + 1..]].concat();
    for (file, report) in [
        (good[..good.len() - 1].to_vec(), "is truncated"),
        (good[..5].to_vec(), "is truncated"),
        (flipped(17), "is corrupt"),
        (flipped(600), "is corrupt"),
        (Vec::new(), "nothing to load"),
    ] {
        fs::write(site.path("cache"), file).unwrap();
        let server = site.start("");
        assert!(log_of(&server).contains(report), "{}", log_of(&server));
        assert_eq!(server.connect().get("k"), None);
    }
}

#[test]
fn a_file_that_is_not_ours_is_never_overwritten() {
    let site = new_site();
    // memcached's own file is its raw memory, which may start with zeros.
    for foreign in [b"root:x:0:0\n".to_vec(), vec![0; 64 * KIB]] {
        fs::write(site.path("cache"), &foreign).unwrap();
        for flags in ["", "--check"] {
            assert!(refusal(&mut site.command(flags)).contains("not a corecache memory file"));
        }
        assert!(saved(&site) == foreign);
    }
    assert!(refusal(&mut site.command("-e .")).contains("not a regular file"));

    fs::remove_file(site.path("cache")).unwrap();
    let mut server = site.start("");
    fs::write(site.path("cache"), "came later").unwrap();
    server.process.signal(libc::SIGTERM);
    assert_eq!(server.process.wait().code(), Some(74));
    assert_eq!(saved(&site), b"came later");
}

#[test]
fn a_start_that_fails_leaves_the_file_and_its_server_alone() {
    let site = new_site();
    let server = site.start("");
    server.connect().set("k", "a");
    assert!(refusal(&mut site.command("")).contains("in use by another server"));
    stop(server);
    assert!(refusal(&mut site.command("-s no-such-directory/socket")).contains("socket"));
    assert_eq!(site.start("").connect().get("k").unwrap(), b"a");
}

/// A child of a program that embeds a server holds the lock in this way, until its `exec`.
#[test]
fn a_start_waits_until_a_copy_of_the_last_servers_lock_is_closed() {
    let site = new_site();
    let held = fs::File::create(site.path("cache.lock")).unwrap();
    held.lock().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || {
            thread::sleep(Duration::from_millis(300));
            drop(held);
        });
        site.start("").connect().set("key", "value");
    });
}

#[test]
fn the_file_is_that_of_the_user_of_u() {
    if !geteuid().is_root() {
        return skip("only root can change its user");
    }
    let site = new_site();
    let set_mode = |mode| fs::set_permissions(site.path(""), PermissionsExt::from_mode(mode));
    set_mode(0o755).unwrap();
    assert!(refusal(&mut site.command("-u nobody")).contains("cannot write"));
    set_mode(0o777).unwrap();
    let server = site.start("-u nobody");
    server.connect().set("k", "a");
    let server = site.restart(server, "-u nobody");
    assert_eq!(server.connect().get("k").unwrap(), b"a");
    stop(server);
    chown(site.path("cache"), Some(1), None).unwrap();
    assert!(refusal(&mut site.command("")).contains("belongs to another user"));
}
