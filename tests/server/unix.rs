//! Unix sockets, and the life of their files.

use std::fs;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::data::{KIB, hit, seeded_bytes, store_command};
use crate::support::driver::{Driver, skip};
use crate::support::process::Process;
use crate::support::server::{corecache, refusal};
use crate::support::time::PATIENCE;

crate::on_each_driver!(
    large_values_pass_both_ways,
    connections_are_dealt_to_every_core,
    the_file_has_its_mode_and_goes_at_a_stop,
);

fn place() -> (TempDir, PathBuf) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("socket");
    (directory, path)
}

fn start(driver: Driver, path: &Path, flags: &str) -> Process {
    let flags = format!("--io {} -t 3 {flags} -s", driver.name());
    let mut process = Process::spawn(corecache(&flags).arg(path));
    let wanted = format!(" listening on unix:{} with ", path.display());
    while !process.next_log_line().expect("the server exited at start").contains(&wanted) {}
    process
}

/// All that one connection gets for `request`.
fn exchange(path: &Path, request: impl AsRef<[u8]>) -> Vec<u8> {
    let mut stream = UnixStream::connect(path).expect("connect");
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_ref()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).unwrap();
    reply
}

fn large_values_pass_both_ways(driver: Driver) {
    let (_directory, path) = place();
    let _server = start(driver, &path, "");
    let value = seeded_bytes(1, 900 * KIB);
    assert_eq!(exchange(&path, store_command("set", "k", &value)), b"STORED\r\n");
    let reply = [hit("k", &value).repeat(3), b"END\r\n".to_vec()].concat();
    assert!(exchange(&path, "get k k k\r\n") == reply);
}

fn connections_are_dealt_to_every_core(driver: Driver) {
    let (_directory, path) = place();
    let mut server = start(driver, &path, "-v");
    let connect = |_| {
        let mut stream = UnixStream::connect(&path).unwrap();
        stream.write_all(b"mn\r\n").unwrap();
        stream.read_exact(&mut [0; 4]).unwrap();
        stream
    };
    let _held_open: Vec<_> = (0..6).map(connect).collect();
    server.signal(libc::SIGTERM);
    server.wait();
    for core in 0..3 {
        let on_core = |line: &&String| line.contains(&format!("connection {core}."));
        let opened = server.log().iter().filter(on_core).filter(|line| line.contains("opened"));
        assert_eq!(opened.count(), 2, "core {core}");
    }
}

fn the_file_has_its_mode_and_goes_at_a_stop(driver: Driver) {
    let (_directory, path) = place();
    for (flags, mode) in [("", 0o700), ("-a 0666", 0o666)] {
        let mut server = start(driver, &path, flags);
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o7777, mode);
        server.signal(libc::SIGTERM);
        assert_eq!(server.wait().code(), Some(0));
        assert!(!path.exists());
    }
}

#[test]
fn the_file_of_a_killed_server_is_replaced() {
    let (_directory, path) = place();
    drop(start(Driver::Epoll, &path, ""));
    assert!(path.exists());
    let _server = start(Driver::Epoll, &path, "");
    assert_eq!(exchange(&path, "mn\r\n"), b"MN\r\n");
}

#[test]
fn a_live_socket_or_another_kind_of_file_is_left_alone() {
    let (directory, path) = place();
    let _server = start(Driver::Epoll, &path, "");
    let line = refusal(corecache("-s").arg(&path));
    assert!(line.contains("another server answers"), "{line:?}");
    assert_eq!(exchange(&path, "mn\r\n"), b"MN\r\n");

    let notes = directory.path().join("notes");
    fs::write(&notes, "kept").unwrap();
    let line = refusal(corecache("-s").arg(&notes));
    assert!(line.contains("notes") && line.contains("not a socket"), "{line:?}");
    assert_eq!(fs::read(&notes).unwrap(), b"kept");
}

#[test]
fn a_stop_spares_the_file_of_a_successor() {
    let (_directory, path) = place();
    let mut first = start(Driver::Epoll, &path, "");
    fs::remove_file(&path).unwrap();
    let _second = start(Driver::Epoll, &path, "");
    first.signal(libc::SIGTERM);
    first.wait();
    assert_eq!(exchange(&path, "mn\r\n"), b"MN\r\n");
}

#[test]
fn the_file_belongs_to_the_user_of_dash_u() {
    let (directory, path) = place();
    if fs::metadata(&directory).unwrap().uid() != 0 {
        return skip("only root can change user");
    }
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o777)).unwrap();
    let _server = start(Driver::Epoll, &path, "-u nobody");
    assert_ne!(fs::metadata(&path).unwrap().uid(), 0);
}
