//! `--config` and `--check`.

use std::fs;
use std::process::Command;

use tempfile::{NamedTempFile, tempdir};

use crate::support::server::{Server, corecache, refusal};

const DEBIAN_STYLE: &str = "# Größe\n-d\n\nlogfile /var/log/memcached.log\n# -m 1\n\
    \t-m\t32   # MiB\n-c 77#tight\n-t 1 -I '2m'\n-l 127.0.0.1:0";

fn with_file(flags: &str, bytes: impl AsRef<[u8]>) -> (Command, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let mut command = corecache(flags);
    command.arg("--config").arg(file.path());
    (command, file)
}

#[test]
fn a_file_is_read_however_it_was_saved() {
    let windows = format!("\u{feff}{}\r\n", DEBIAN_STYLE.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    let latin1 = DEBIAN_STYLE.chars().map(|c| c as u8).collect();
    let (little, big) = (utf16(u16::to_le_bytes), utf16(u16::to_be_bytes));
    let saved: [Vec<u8>; _] = [DEBIAN_STYLE.into(), latin1, little, big, windows.into()];
    for bytes in saved {
        let (mut command, _file) = with_file("", bytes);
        let server = Server::spawn(&mut command);
        let mut client = server.connect();
        client.check_stats(
            "stats settings",
            &[("maxbytes", "33554432"), ("maxconns", "77"), ("item_size_max", "2097152")],
        );
        // The file's -d has not put it in the background.
        assert_eq!(client.stat("pid"), u64::from(server.process.pid()));
    }
}

#[test]
fn the_command_line_overrides_the_file() {
    let (mut command, _file) = with_file("-m 16", DEBIAN_STYLE);
    let expected = [("maxbytes", "16777216"), ("maxconns", "77")];
    Server::spawn(&mut command).connect().check_stats("stats settings", &expected);
}

#[test]
fn an_error_names_the_file_and_the_line() {
    for (line, fault) in [
        ("-m lots", "lots"),
        ("-m", "memory"),
        ("-t 0", "threads"),
        ("-m \u{7}", "\\u{7}"),
        ("-l 127.0.0.1:port", "port"),
        ("-o proxy_config=routes.lua", "there is no proxy"),
        ("-u 'nobody", "quote"),
        ("PORT=\"11211\"", "expected a flag"),
        ("logfile", "one path"),
        ("--config other.conf", "command line"),
        ("-h", "command line"),
    ] {
        let (mut command, file) = with_file("--check", format!("# a\r\n\r\n{line}\r\n-c 9\r\n"));
        let error = refusal(&mut command);
        let place = format!("{:?}, line 3: ", file.path());
        assert!(error.contains(&place) && error.contains(fault), "{line}: {error}");
    }
}

#[test]
fn what_is_not_a_text_file_is_refused() {
    let (mut command, _file) = with_file("--check", b"\x7fELF\x02\0\0");
    assert!(refusal(&mut command).contains("not text"));
    assert!(refusal(&mut corecache("--config /dev/zero")).contains("larger than"));
    assert!(refusal(&mut corecache("--config no-such-file")).contains("no-such-file"));
}

#[test]
fn check_warns_and_starts_nothing() {
    let directory = tempdir().unwrap();
    let running = Server::spawn(&mut corecache("-t 1"));
    let mut command = corecache(&format!("--check -d -P pid -o modern -l {}", running.address));
    let output = command.current_dir(&directory).output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{log}");
    assert!(log.contains("ignoring -o modern") && log.contains("valid"), "{log}");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn check_reads_the_certificates() {
    let line = refusal(&mut corecache("--check -Z -o ssl_chain_cert=no-such.pem"));
    assert!(line.contains("no-such.pem"), "{line}");
}
