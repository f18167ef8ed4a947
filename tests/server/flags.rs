//! The command line and the environment.

use std::net::Ipv4Addr;

use crate::procfs::{self, Status};
use crate::support::driver::{Driver, skip};
use crate::support::server::{Server, corecache, free_address, refusal};

crate::on_each_driver!(every_thread_drops_root_for_the_given_user,);

#[test]
fn memcached_flags_work_in_short_and_long_form() {
    for flags in [
        "-l 127.0.0.1 -p PORT -m 32 -t 3 -c 100 -I 2m -v",
        "--listen 127.0.0.1 --port PORT --memory-limit 32 --threads 3 --conn-limit 100 \
         --max-item-size 2097152 --verbose",
    ] {
        let address = free_address();
        let port = address.port().to_string();
        let server =
            Server::spawn(corecache(&flags.replace("PORT", &port)).env_remove("CORECACHE_LISTEN"));
        assert_eq!(server.address, address);
        server.connect().check_stats(
            "stats settings",
            &[
                ("tcpport", &port),
                ("maxbytes", "33554432"),
                ("num_threads", "3"),
                ("maxconns", "100"),
                ("item_size_max", "2097152"),
                ("verbosity", "1"),
            ],
        );
    }
}

#[test]
fn the_default_address_is_loopback() {
    let server = Server::spawn(corecache("-t 1 -p -1").env_remove("CORECACHE_LISTEN"));
    assert_eq!(server.address.ip(), Ipv4Addr::LOCALHOST);
}

#[test]
fn the_environment_sets_the_address_unless_a_flag_does() {
    let address = free_address();
    let start =
        |flags| Server::spawn(corecache(flags).env("CORECACHE_LISTEN", address.to_string()));
    let from_environment = start("-t 1");
    assert_eq!(from_environment.address, address);
    assert_ne!(start("-t 1 -l 127.0.0.1:0").address, address);
}

#[test]
fn version_and_help_print_and_exit() {
    let stdout_of = |flag| {
        let output = corecache(flag).output().unwrap();
        assert!(output.status.success(), "{flag}");
        String::from_utf8(output.stdout).unwrap()
    };
    let version = concat!("corecache ", env!("CARGO_PKG_VERSION"), "\n");
    assert_eq!(stdout_of("--version"), version);
    // The default port may belong to a real cache on this machine, so no test binds it.
    assert!(stdout_of("--help").contains("11211"));
}

#[test]
fn a_bad_flag_gives_one_line_that_names_the_fault() {
    for (flags, fault) in [
        ("--no-such-flag", "--no-such-flag"),
        ("stray", "stray"),
        ("-p 70000", "70000"),
        ("-m lots", "lots"),
        ("-m", "memory"),
        ("-t 0", "thread"),
        ("-c many", "many"),
        ("-I 1x", "1x"),
        ("-m 16 -I 64m", "item"),
        ("--io fastest", "fastest"),
        ("--cpus first", "first"),
        ("--cpus 99999", "99999"),
        ("-l 127.0.0.1:port", "127.0.0.1:port"),
    ] {
        let line = refusal(&mut corecache(flags));
        assert!(line.contains(fault), "{flags}: {line:?}");
    }
}

fn every_thread_drops_root_for_the_given_user(driver: Driver) {
    if Status::own().numbers("Uid")[1] != 0 {
        return skip("only root can change user");
    }
    for flags in ["-t 2 -u nobody", "-t 2 --user nobody"] {
        let server = Server::with_flags(driver, flags);
        server.connect().set("k", "a");
        for thread in procfs::threads(server.process.pid()) {
            for ids in ["Uid", "Gid", "Groups"] {
                assert!(!thread.numbers(ids).contains(&0), "{ids} of {}", thread.name());
            }
        }
    }
    let line = refusal(&mut corecache("-u no-such-user"));
    assert!(line.contains("no-such-user"), "{line:?}");
}
