//! Stops that finish what is under way, and restarts that refuse nobody.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::client::Client;
use crate::support::data::{KIB, hit, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::process::Process;
use crate::support::server::{Server, refusal, reserve_address};
use crate::support::site::{Site, stop};
use crate::support::time::wait_until;

crate::on_each_driver!(
    a_drain_refuses_newcomers_and_finishes_what_is_under_way,
    a_crowd_of_good_clients_gets_whole_replies_and_does_not_hold_up_a_drain,
    clients_queue_on_an_inherited_socket_through_a_warm_restart,
);

fn a_drain_refuses_newcomers_and_finishes_what_is_under_way(driver: Driver) {
    let (_held, address) = reserve_address();
    let mut server = Server::with_flags(driver, &format!("-t 3 -l {address} --drain-timeout 1m"));
    let [mut idle, mut writer, mut reader, mut watcher] = [(); 4].map(|()| server.connect());
    let value = seeded_bytes(1, 500 * KIB);
    idle.set("big", &value);
    writer.check("mn\r\n", "MN\r\n");
    writer.send("mn\r\nset k 0 0 5\r\nab");
    writer.expect("MN\r\n");
    reader.send("get big\r\n".repeat(40));
    reader.expect("VALUE big ");
    watcher.send("watch evictions\r\n");
    watcher.expect("OK\r\n");

    server.process.signal(libc::SIGTERM);
    idle.expect_last("");
    watcher.expect_last("");
    wait_until("newcomers are refused", || TcpStream::connect(address).is_err());
    writer.send("cde\r\n");
    writer.expect_last("STORED\r\n");
    let replies = [hit("big", &value), b"END\r\n".into()].concat().repeat(40);
    assert!(reader.read_until_closed() == replies["VALUE big ".len()..]);
    assert_eq!(server.process.wait().code(), Some(0));
}

#[test]
fn a_reply_that_waits_in_the_kernel_is_not_reset_by_a_further_request() {
    let mut server = Site::new().start("-t 1 --drain-timeout 1m");
    let (mut idle, mut slow, value) =
        (server.connect(), server.connect(), seeded_bytes(1, 900 * KIB));
    idle.set("big", &value);
    socket2::SockRef::from(slow.socket()).set_recv_buffer_size(64 * KIB).unwrap();
    slow.send("get big\r\n");
    slow.expect("VALUE big ");
    server.process.signal(libc::SIGTERM);
    idle.expect_last("");
    slow.send("mn\r\n");
    assert!(slow.read_until_closed().ends_with(&[&value[..], b"\r\nEND\r\nMN\r\n"].concat()));
}

#[test]
fn a_second_signal_ends_a_drain() {
    let mut server = Site::new().start("-t 1 --drain-timeout 1h");
    let (mut idle, mut stalled) = (server.connect(), server.connect());
    idle.set("k", "v");
    stalled.send("mn\r\nset k 0 0 5\r\nab");
    stalled.expect("MN\r\n");
    server.process.signal(libc::SIGTERM);
    idle.expect_last("");
    stop(server);
}

#[test]
fn a_drain_ends_at_its_timeout() {
    let server = Site::new().start("-t 1 --drain-timeout 50ms");
    let mut stalled = server.connect();
    stalled.send("mn\r\nset k 0 0 5\r\nab");
    stalled.expect("MN\r\n");
    assert!(stop(server).contains("still busy after --drain-timeout: 1"));
}

fn a_crowd_of_good_clients_gets_whole_replies_and_does_not_hold_up_a_drain(driver: Driver) {
    let server = Server::with_flags(driver, "-t 3 --drain-timeout 1m");
    let clients = Vec::from_iter((0..16).map(|_| server.connect()));
    thread::scope(|scope| {
        for mut client in clients {
            client.check("mn\r\n", "MN\r\n");
            scope.spawn(move || {
                let (mut socket, mut reply) = (client.socket(), [0; 64]);
                while let Ok(bytes @ 1..) =
                    socket.write_all(b"mg k\r\n").and_then(|()| socket.read(&mut reply))
                {
                    assert_eq!(&reply[..bytes], b"EN\r\n");
                }
            });
        }
        assert!(!stop(server).contains("still busy"));
    });
}

/// As systemd starts it.
#[allow(unsafe_code)]
fn with_socket(site: &Site, socket: &impl AsRawFd, flags: &str) -> Command {
    let (mut command, fd) = (Command::new("sh"), socket.as_raw_fd());
    command.args([
        "-c",
        "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$@\"",
        "sh",
        env!("CARGO_BIN_EXE_corecache"),
    ]);
    command.args(flags.split_whitespace()).current_dir(&site.directory);
    // SAFETY: between fork and exec it makes only system calls, which take no pointers.
    unsafe {
        command.pre_exec(move || {
            libc::dup2(fd, 3);
            libc::fcntl(3, libc::F_SETFD, 0);
            Ok(())
        });
    }
    command
}

/// A drain closes a connection that stays silent for 250 ms. So one on which this thread was held up
/// for most of that time may be closed, and then the request is repeated.
fn ask_in_time(address: SocketAddr) -> String {
    loop {
        let (started, mut client) = (Instant::now(), Client::connect(address));
        let is_sent = client.try_send("incr n 1\r\n").is_ok();
        let is_late = started.elapsed() > Duration::from_millis(200);
        if !is_late || is_sent && client.has_reply() {
            return client.read_line();
        }
    }
}

/// Each request has a connection of its own, and none may fail.
fn count_up_while(address: SocketAddr, restart: impl FnOnce() + Send) {
    Client::connect(address).set("n", "0");
    thread::scope(|scope| {
        let (restart, mut counts) = (scope.spawn(restart), 1..);
        let mut count = || assert_eq!(ask_in_time(address), counts.next().unwrap().to_string());
        while !restart.is_finished() {
            count();
            thread::sleep(Duration::from_micros(200));
        }
        count();
    });
}

fn clients_queue_on_an_inherited_socket_through_a_warm_restart(driver: Driver) {
    let (site, socket) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let flags = format!("-t 3 -e cache -l {address} --io {} --drain-timeout 1m", driver.name());
    let start = || Server::spawn(&mut with_socket(&site, &socket, &flags));
    let mut server = Some(start());
    count_up_while(address, || {
        for _ in 0..3 {
            server.take().map(stop);
            server = Some(start());
        }
    });
}

#[test]
fn an_inherited_socket_must_be_one_that_the_flags_name() {
    let (site, socket) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let line = refusal(&mut with_socket(&site, &socket, "-l 127.0.0.1:0"));
    assert!(
        line.contains(&format!("a socket for {}, which", socket.local_addr().unwrap())),
        "{line}"
    );
    let line =
        refusal(&mut with_socket(&site, &fs::File::open("/dev/null").unwrap(), "-l 127.0.0.1:0"));
    assert!(line.contains("descriptor 3 of LISTEN_FDS"), "{line}");
    Server::spawn(site.command("-t 1").envs([("LISTEN_FDS", "1"), ("LISTEN_PID", "1")]));
}

#[test]
fn an_inherited_unix_socket_serves_and_keeps_its_file() {
    let site = Site::new();
    let (path, mut reply) = (site.path("socket"), String::new());
    let socket = UnixListener::bind(&path).unwrap();
    let mut client = UnixStream::connect(&path).unwrap();
    client.write_all(b"mn\r\nquit\r\n").unwrap();
    let mut process =
        Process::spawn(&mut with_socket(&site, &socket, &format!("-t 2 -s {}", path.display())));
    process.wait_for_line(" listening on ");
    client.read_to_string(&mut reply).unwrap();
    process.signal(libc::SIGTERM);
    assert!(process.wait().success() && path.exists() && reply == "MN\r\n");
}

#[test]
#[ignore = "needs systemd-socket-activate"]
fn systemd_socket_activate_carries_clients_through_a_restart() {
    let (site, (_held, address)) = (Site::new(), reserve_address());
    // It starts its program only once, so a shell stands in for the rest of systemd.
    let run = format!("LISTEN_PID=$$ exec \"$0\" -t 2 -e cache -P pid -l {address}");
    let mut command = Command::new("systemd-socket-activate");
    command.args([
        "-l",
        &address.to_string(),
        "sh",
        "-c",
        "sh -c \"$1\" \"$0\"; exec sh -c \"$1\" \"$0\"",
    ]);
    let mut process = Process::spawn(
        command.args([env!("CARGO_BIN_EXE_corecache"), &run]).current_dir(&site.directory),
    );
    process.wait_for_line("Listening on");
    count_up_while(address, || {
        wait_until("it has a PID file", || site.path("pid").exists());
        let pid = fs::read_to_string(site.path("pid")).unwrap().trim().parse().unwrap();
        rustix::process::kill_process(
            rustix::process::Pid::from_raw(pid).unwrap(),
            rustix::process::Signal::TERM,
        )
        .unwrap();
        process.wait_for_line("loaded 1 item");
    });
}
