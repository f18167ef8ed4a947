//! A host that is short of descriptors or locked memory, or does not take the log.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::geteuid;
use socket2::SockRef;

use crate::fallback::failing;
use crate::procfs;
use crate::support::client::Client;
use crate::support::data::MIB;
use crate::support::driver::Driver;
use crate::support::process::Process;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

crate::on_each_driver!(
    running_out_of_descriptors_neither_spins_nor_stops,
    churn_leaks_no_descriptor_and_no_memory,
    a_log_that_is_blocked_or_closed_stops_nothing,
);

fn descriptors(server: &Server) -> usize {
    fs::read_dir(format!("/proc/{}/fd", server.process.pid())).unwrap().count()
}

/// Even root's server cannot raise the limit again.
#[allow(unsafe_code)]
fn under_limit(ulimit: &str, flags: &str) -> Server {
    const CAP_SYS_RESOURCE: libc::c_ulong = 24;
    let script = format!(r#"ulimit {ulimit} && exec "$0" -l 127.0.0.1:0 {flags}"#);
    let mut command = Command::new("sh");
    command.args(["-c", &script, env!("CARGO_BIN_EXE_corecache")]);
    // SAFETY: one system call, without pointers. It fails for a user who has nothing to drop.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_RESOURCE);
            Ok(())
        })
    };
    Server::spawn(&mut command)
}

fn running_out_of_descriptors_neither_spins_nor_stops(driver: Driver) {
    let server = under_limit("-n 80", &format!("-t 2 --io {}", driver.name()));
    let pid = server.process.pid();
    let mut good = server.connect();
    good.set("k", "v");
    let waiting: Vec<Client> = (0..100).map(|_| server.connect()).collect();
    wait_until("accepting is paused", || good.stat("listen_disabled_num") > 0);

    let (started, ticks) = (Instant::now(), procfs::cpu_ticks(pid));
    thread::sleep(Duration::from_secs(1));
    assert!(procfs::cpu_ticks(pid) - ticks <= 10 * started.elapsed().as_secs() as usize);
    assert_eq!(good.get("k").unwrap(), b"v");
    let mut waiting = waiting.into_iter().skip(90).collect::<Vec<_>>();
    waiting.iter_mut().for_each(|client| assert_eq!(client.get("k").unwrap(), b"v"));
}

fn churn_leaks_no_descriptor_and_no_memory(driver: Driver) {
    let server = Server::with_threads(driver, 2);
    let mut admin = server.connect();
    admin.set("k", [b'v'; 20_000]);
    // The start goes on for a moment after its last line, with descriptors of its own.
    let counts = (0..20).map(|_| {
        thread::sleep(Duration::from_millis(10));
        descriptors(&server)
    });
    let open = counts.min().unwrap();
    let mut churn = |count: usize| {
        for _ in 0..count / 50 {
            let connect = |number: usize| {
                let mut socket = TcpStream::connect(server.address).unwrap();
                // A reset leaves no port waiting.
                SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
                let rest =
                    ["", "get k\r\n", "set k 0 0 90000\r\nab", "get", "quit\r\n"][number % 5];
                socket.write_all(format!("mn\r\n{rest}").as_bytes()).unwrap();
                socket
            };
            let sockets: Vec<_> = (0..50).map(connect).collect();
            sockets.into_iter().for_each(|mut socket| socket.read_exact(&mut [0; 4]).unwrap());
        }
        wait_until("all have left", || admin.stat("curr_connections") == 1);
        procfs::resident_bytes(server.process.pid())
    };
    let (before, after) = (churn(10_000), churn(90_000));
    assert!(after < before + 4 * MIB, "from {before} to {after} bytes");
    wait_until("the descriptors are closed", || descriptors(&server) == open);
}

#[test]
fn no_memory_may_be_locked() {
    // Root ignores the limit.
    let user = if geteuid().is_root() { "-u nobody" } else { "" };
    let server = under_limit("-l 0", &format!("-t 4 -k {user}"));
    let mut client = server.connect();
    client.set("k", "v");
    assert_eq!(client.get("k").unwrap(), b"v");
}

struct Talkative(Child);

impl Drop for Talkative {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn a_log_that_is_blocked_or_closed_stops_nothing(driver: Driver) {
    let mut command = corecache(&format!("-t 2 -vv --io {}", driver.name()));
    let mut server = Talkative(command.stderr(Stdio::piped()).spawn().unwrap());
    let mut log: BufReader<ChildStderr> = BufReader::new(server.0.stderr.take().unwrap());
    let mut lines = log.by_ref().lines().map(Result::unwrap);
    let line = lines.find(|line| line.contains(" listening on ")).unwrap();
    let mut client = Client::connect(line.split(' ').nth(5).unwrap().parse().unwrap());
    let (gets, ends) = ("get absent\r\n".repeat(20_000), "END\r\n".repeat(20_000));
    client.check_duplex(gets.as_bytes(), ends.as_bytes());
    assert!(lines.any(|line| line.contains("lines were dropped")));
    drop(log);
    client.check_duplex(gets.as_bytes(), ends.as_bytes());
    assert!(server.0.try_wait().unwrap().is_none());
}

#[test]
fn a_panic_on_a_core_ends_the_process() {
    #[cfg(target_arch = "x86_64")]
    let waits = [libc::SYS_epoll_wait, libc::SYS_epoll_pwait];
    #[cfg(not(target_arch = "x86_64"))]
    let waits = [libc::SYS_epoll_pwait];
    let mut process = Process::spawn(&mut failing(&waits, libc::EIO, "-t 1 --io epoll"));
    assert_eq!(process.wait().code(), Some(70));
    let log = process.take_log();
    let line = log.iter().find(|line| line.starts_with("error: stopping, because core-0 panicked"));
    assert!(line.is_some_and(|line| line.contains("the epoll driver failed")), "{log:?}");
}
