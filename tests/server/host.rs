//! What the server tells of its machine, and how it looks from there.

use std::fs;
use std::process::Command;

use rustix::process::{Resource, getrlimit};

use crate::support::driver::{Driver, skip};
use crate::support::process::Process;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

#[test]
fn idle_cores_do_not_count_as_waiting_for_io() {
    [Driver::Uring, Driver::Epoll].into_iter().for_each(|it| it.run(check_idle_cores));
}

fn check_idle_cores(driver: Driver) {
    const THREADS: usize = 32;
    let blocked = || {
        let stat = fs::read_to_string("/proc/stat").unwrap();
        let count = stat.lines().find_map(|line| line.strip_prefix("procs_blocked "));
        count.unwrap().parse::<usize>().unwrap()
    };
    let server = Server::with_threads(driver, THREADS);
    server.connect().set("k", "v");
    std::thread::sleep(std::time::Duration::from_millis(200));
    // The count is the whole machine's.
    wait_until("the cores are not blocked", || (0..100).all(|_| blocked() < THREADS / 2));
}

/// The log of a `--check` that passes.
fn check(command: &mut Command) -> String {
    let mut process = Process::spawn(command.arg("--check"));
    assert!(process.wait().success());
    process.log().join("\n")
}

#[test]
fn more_memory_than_the_machine_or_the_disk_has_is_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    let log = |flags| check(corecache(flags).current_dir(&directory));
    let (huge, small) = (log("-t 1024 -m 60t -e cache"), log("-t 1 -m 2 -e cache"));
    for warning in ["more than the machine's", "will not fit"] {
        assert!(huge.contains(warning) && !small.contains(warning), "{huge}\n{small}");
    }
}

#[test]
fn the_recipes_for_systemd_pass_the_check_before_the_first_start() {
    if fs::exists("/run/corecache").unwrap() {
        return skip("the service is running here");
    }
    let credential = "/run/credentials/corecache.service/none";
    for flags in [
        "-e /run/corecache/cache".into(),
        format!("-Y {credential} -S"),
        format!("-e /run/corecache/cache --memory-file-key {credential}"),
        format!("-Z -o ssl_chain_cert={credential}"),
        format!("--tenants {credential}"),
        format!("--cluster-listen 127.0.0.1:0 --cluster-key-file {credential}"),
    ] {
        assert!(check(&mut corecache(&flags)).contains("is not checked"), "{flags}");
    }
    for flags in ["--check -e /run/corecache-typo/cache".into(), format!("-Y {credential}")] {
        assert!(!Process::spawn(&mut corecache(&flags)).wait().success(), "{flags}");
    }
}

#[test]
fn an_embedded_server_leaves_its_process_alone() {
    let flags = "-l 127.0.0.1:0 -t 1 -c 1000000000 -u nobody".split(' ');
    let (user, hard_limit) = (rustix::process::geteuid(), getrlimit(Resource::Nofile).maximum);
    let soft_limit = || getrlimit(Resource::Nofile).current.max(Some(8192));
    let before = soft_limit();
    let _server = corecache::Server::start(corecache::Config::from_args(flags).unwrap()).unwrap();
    assert_eq!((rustix::process::geteuid(), soft_limit()), (user, before));
    assert_eq!(getrlimit(Resource::Nofile).maximum, hard_limit);
}
