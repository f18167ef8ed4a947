//! `corecache-bench soak` against corecache, and against a relay that makes corecache lie.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use corecache::{Config, Server};
use serde_json::Value;

/// Changes the bytes of one read in place.
type Meddle = fn(&mut [u8]);

/// Whether it succeeded, its report, and its stderr.
fn soak(args: &str) -> (bool, Value, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["soak", "--json"])
        .args(args.split(' '))
        .output()
        .unwrap();
    let report = serde_json::from_slice(&output.stdout).unwrap_or_default();
    (output.status.success(), report, String::from_utf8(output.stderr).unwrap())
}

/// Soaks for longer and longer, until a wrong value of this `kind` is reported.
fn assert_caught(kind: &str, on_requests: Meddle, on_replies: Meddle) {
    let server =
        Server::start(Config::from_args(["-l", "127.0.0.1:0", "-t", "1"]).unwrap()).unwrap();
    let upstream = server.local_addr().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(upstream).unwrap();
            let back = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || relay(client, server, on_requests));
            thread::spawn(move || relay(back.0, back.1, on_replies));
        }
    });
    let args = format!("--server {address} --protocol text -c 2 -k 1000 -r 5000 -d");
    let mut runs = [1, 4, 16].into_iter().map(|seconds| soak(&format!("{args} {seconds}")));
    let caught = runs.find(|(_, report, _)| report["wrong"][kind].is_u64());
    let (succeeded, _, stderr) = caught.expect("a report of the wrong value");
    assert!(!succeeded && stderr.contains("the first: a text "), "{stderr}");
}

fn relay(mut from: TcpStream, mut to: TcpStream, meddle: Meddle) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 1 << 20];
    while let Ok(bytes @ 1..) = from.read(&mut buffer) {
        meddle(&mut buffer[..bytes]);
        to.write_all(&buffer[..bytes])?;
    }
    to.shutdown(Shutdown::Write)
}

fn replace_all(bytes: &mut [u8], old: &[u8], new: &[u8]) {
    while let Some(at) = memchr::memmem::find(bytes, old) {
        bytes[at..at + old.len()].copy_from_slice(new);
    }
}

#[test]
fn corecache_gives_no_wrong_value_in_any_protocol() {
    let corecache = env!("CARGO_BIN_EXE_corecache");
    let (succeeded, report, stderr) = soak(&format!("--corecache {corecache} -d 2 -m 4 -r 20000"));
    assert!(succeeded, "{stderr}");
    let count = |name: &str| report[name].as_u64().unwrap();
    assert_eq!(count("operations"), count("hits") + count("misses") + count("changes"));
    assert!(count("hits") > 0 && count("peak_resident_bytes") > 0, "{report}");
    assert!(count("operations") as f64 <= 20_000.0 * report["seconds"].as_f64().unwrap() + 4000.0);
    assert_eq!(report["samples"].as_array().unwrap().len(), 20);
    assert!(report["samples"][0]["descriptors"].as_u64().unwrap() > 3);
}

#[test]
fn a_flipped_bit_is_a_torn_value() {
    let flip = |reply: &mut [u8]| {
        if reply.starts_with(b"VALUE ")
            && let Some(line_end) = memchr::memchr(b'\n', reply)
            && let Some(byte) = reply.get_mut(line_end + 1)
        {
            *byte ^= 0x80;
        }
    };
    assert_caught("torn", |_| {}, flip);
}

#[test]
fn a_lost_write_is_a_stale_value() {
    let misdirect = |request: &mut [u8]| replace_all(request, b"append soak", b"set    lost");
    assert_caught("stale", misdirect, |_| {});
}

#[test]
fn a_lost_delete_is_a_deleted_value() {
    let misdirect = |request: &mut [u8]| replace_all(request, b"delete soak", b"delete lost");
    assert_caught("deleted", misdirect, |_| {});
}

#[test]
fn a_lost_ttl_is_an_expired_value() {
    let prolong = |request: &mut [u8]| {
        for line in
            request.split_mut(|&byte| byte == b'\n').filter(|line| line.starts_with(b"set soak"))
        {
            if let Some(ttl @ [b'1']) = line.split_mut(|&byte| byte == b' ').nth(3) {
                ttl[0] = b'0';
            }
        }
    };
    assert_caught("expired", prolong, |_| {});
}
