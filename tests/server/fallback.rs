//! The choice of driver, with io_uring allowed and with it refused as Docker refuses it.

use std::env::consts::ARCH;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::data::key_on_each_shard;
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache, refusal};

fn without_io_uring(errno: libc::c_int, flags: &str) -> Command {
    let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
    failing(&calls, errno, flags)
}

/// The server's command line, under a seccomp filter that fails these calls with `errno`.
#[allow(unsafe_code)]
pub fn failing(calls: &[libc::c_long], errno: libc::c_int, flags: &str) -> Command {
    let filter = SeccompFilter::new(
        calls.iter().map(|&call| (call, Vec::new())).collect(),
        SeccompAction::Allow,
        SeccompAction::Errno(errno.unsigned_abs()),
        ARCH.try_into().expect("an architecture that seccompiler knows"),
    );
    let program: BpfProgram = filter.and_then(TryInto::try_into).expect("a valid filter");
    let install =
        move || seccompiler::apply_filter(&program).map_err(|_| io::Error::last_os_error());
    let mut command = corecache(flags);
    // SAFETY: `install` makes two system calls and neither allocates nor locks.
    unsafe { command.pre_exec(install) };
    command
}

#[track_caller]
fn check_serves_on(server: &Server, driver: Driver) {
    let line = server.startup_line();
    assert!(line.ends_with(&format!(", io {}", driver.name())), "{line:?}");
    let mut client = server.connect();
    client.check_stats("stats settings", &[("io_driver", driver.name())]);
    for key in key_on_each_shard("k", 2) {
        client.set(&key, "a");
        assert_eq!(client.get(&key).unwrap(), b"a");
    }
}

#[test]
fn auto_prefers_uring() {
    Driver::Uring.run(|driver| {
        for flags in ["-t 2", "-t 2 --io auto"] {
            check_serves_on(&Server::spawn(&mut corecache(flags)), driver);
        }
    });
}

#[test]
fn auto_falls_back_to_epoll_and_says_so() {
    for errno in [libc::EPERM, libc::ENOSYS] {
        let server = Server::spawn(&mut without_io_uring(errno, "-t 2"));
        check_serves_on(&server, Driver::Epoll);
        let log = server.process.log();
        let explanations = log.iter().filter(|line| line.contains("using epoll"));
        assert_eq!(explanations.count(), 1);
    }
}

#[test]
fn epoll_needs_no_io_uring() {
    let server = Server::spawn(&mut without_io_uring(libc::EPERM, "-t 2 --io epoll"));
    check_serves_on(&server, Driver::Epoll);
}

#[test]
fn a_named_driver_that_cannot_start_is_an_error() {
    for driver in ["uring", "glommio"] {
        let line = refusal(&mut without_io_uring(libc::EPERM, &format!("-t 4 --io {driver}")));
        assert!(line.contains(driver), "{line:?}");
    }
}
