//! The server as a process: the background, its files, signals, limits and systemd.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;

use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process};
use tempfile::tempdir;

use crate::procfs;
use crate::support::client::Client;
use crate::support::driver::skip;
use crate::support::process::Process;
use crate::support::server::{Server, corecache};
use crate::support::time::{PATIENCE, wait_until};

/// Kills a daemon that a failing test leaves behind. One that has stopped has no PID file.
struct PidFile(PathBuf);

impl PidFile {
    fn pid(&self) -> Option<Pid> {
        Pid::from_raw(fs::read_to_string(&self.0).ok()?.trim().parse().ok()?)
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if let Some(pid) = self.pid() {
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}

#[test]
fn a_daemon_serves_by_the_time_its_parent_exits() {
    let directory = tempdir().unwrap();
    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    fs::write(directory.path().join("conf"), "logfile log\n-P pid\n").unwrap();
    let pid_file = PidFile(directory.path().join("pid"));
    let mut command = corecache("-t 1 -d --config conf");
    command.current_dir(&directory).env("MEMCACHED_PORT_FILENAME", "ports");
    // This also waits until the daemon has let go of standard error.
    assert_eq!(Process::spawn(&mut command).wait().code(), Some(0));

    let port: u16 = read("ports").strip_prefix("TCP INET: ").unwrap().trim().parse().unwrap();
    let mut client = Client::connect((Ipv4Addr::LOCALHOST, port).into());
    assert_eq!(read("pid"), format!("{}\n", client.stat("pid")));
    let pid = pid_file.pid().unwrap();
    assert_eq!(rustix::process::getsid(Some(pid)), Ok(pid));

    kill_process(pid, Signal::TERM).unwrap();
    wait_until("the PID file is removed", || !pid_file.0.exists());
    assert_eq!(read("log").split_once("Z ").unwrap().1, "corecache stopped on SIGTERM\n");
}

#[test]
fn a_daemon_that_cannot_start_fails_its_parent() {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let mut parent = Process::spawn(&mut corecache(&format!("-d -l {address}")));
    assert_eq!(parent.wait().code(), Some(71));
    assert!(matches!(parent.log(), [line] if line.contains(&address)));
}

#[test]
fn a_pid_file_that_cannot_be_written_is_a_warning() {
    let mut server = Server::spawn(&mut corecache("-t 1 -P no-such-directory/pid"));
    let line = server.process.next_log_line().unwrap();
    assert!(line.starts_with("warning: cannot write \"no-such-directory/pid\""), "{line}");
    server.connect().set("k", "a");
}

#[test]
fn sighup_keeps_the_server_running_and_sigusr1_stops_it() {
    let mut server = Server::spawn(&mut corecache("-t 1"));
    server.process.signal(libc::SIGHUP);
    server.connect().set("k", "a");
    server.process.signal(libc::SIGUSR1);
    assert_eq!(server.process.wait().code(), Some(0));
    assert_eq!(server.process.log().last().unwrap(), "corecache stopped on SIGUSR1");
}

#[test]
fn the_shutdown_command_ends_the_process() {
    let mut server = Server::spawn(&mut corecache("-t 2 -A"));
    let mut client = server.connect();
    client.send("shutdown\r\n");
    assert_eq!(server.process.wait().code(), Some(0));
    assert_eq!(server.process.log().last().unwrap(), "corecache stopped on the shutdown command");
}

#[test]
fn systemd_hears_of_the_start_and_the_stop() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("notify").display().to_string();
    for (name, address) in [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ] {
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let expect = |state: &str| {
            let mut buffer = [0; 64];
            let len = socket.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], state.as_bytes());
        };
        let mut server = Server::spawn(corecache("-t 1").env("NOTIFY_SOCKET", name));
        expect("READY=1");
        server.process.signal(libc::SIGTERM);
        expect("STOPPING=1");
    }
}

#[test]
fn locking_memory_does_not_touch_it() {
    let directory = tempdir().unwrap();
    let mut server = Server::spawn(corecache("-t 1 -m 512 -k -P pid").current_dir(&directory));
    wait_until("the start is complete", || directory.path().join("pid").exists());
    server.connect().set("k", "a");
    let pid = server.process.pid();
    assert!(procfs::peak_resident_bytes(pid) < 128 << 20);
    if procfs::threads(pid)[0].numbers("VmLck")[0] < 512 << 10 {
        let line = server.process.next_log_line().unwrap();
        assert!(line.contains("-k: memory is not locked"), "{line}");
    }
}

#[test]
fn the_core_limit_is_raised() {
    if getrlimit(Resource::Core).maximum == Some(0) {
        return skip("core dumps are forbidden here");
    }
    let server = Server::spawn(&mut corecache("-t 1 -r"));
    let limits = fs::read_to_string(format!("/proc/{}/limits", server.process.pid())).unwrap();
    let row = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    let words: Vec<_> = row.split_whitespace().collect();
    assert!(words[0] != "0" && words[0] == words[1], "{row}");
}
