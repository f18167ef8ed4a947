//! The forms of the log, and failed logins in it.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::support::data::store_command;
use crate::support::site::{Site, stop};

/// All that a server logs which fails late in its start. `journal` names the stream of the journal.
fn log_of(flags: &str, journal: impl Fn(u64, u64) -> String) -> String {
    let site = Site::new();
    let file = File::create(site.path("log")).unwrap();
    let (metadata, mut command) =
        (file.metadata().unwrap(), site.command(&format!("-o modern -e absent/\"cache {flags}")));
    let status = command
        .env("JOURNAL_STREAM", journal(metadata.dev(), metadata.ino()))
        .stderr(file)
        .status();
    assert!(!status.unwrap().success());
    fs::read_to_string(site.path("log")).unwrap()
}

#[test]
fn lines_have_their_time_unless_the_journal_adds_it() {
    let are_stamped = |log: String| {
        Vec::from_iter(
            log.lines().map(|it| humantime::parse_rfc3339(it.split(' ').next().unwrap()).is_ok()),
        )
    };
    let (own, other) =
        (|device, inode| format!("{device}:{inode}"), |device, _| format!("{device}:0"));
    assert_eq!(are_stamped(log_of("", other)), [true; 2]);
    assert_eq!(are_stamped(log_of("", own)), [false; 2]);
    assert_eq!(are_stamped(log_of("--log-format plain", other)), [false; 2]);
}

#[test]
fn json_has_an_object_on_each_line() {
    let log = log_of("--log-format json", |_, _| String::new());
    let lines: Vec<Value> = log.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!(Vec::from_iter(lines.iter().map(|it| &it["level"])), ["info", "error"]);
    assert!(lines[1]["message"].as_str().unwrap().contains(r#"absent/\"cache"#), "{log}");
    assert!(humantime::parse_rfc3339(lines[0]["time"].as_str().unwrap()).is_ok());
}

#[test]
fn failed_logins_are_counted_and_logged_at_a_limited_rate_and_good_ones_go_on() {
    let site = Site::new();
    fs::write(site.path("users"), "ada:secret\n").unwrap();
    let (started, server) = (std::time::Instant::now(), site.start("-t 2 -Y users"));
    let log_in = |login: &str| {
        let mut client = server.connect();
        (client.ask(store_command("set", "auth", login.as_bytes())) == "STORED").then_some(client)
    };
    for _ in 0..100 {
        assert!(log_in("secret ada").is_none() && log_in("ada secret").is_some());
    }
    assert_eq!(log_in("ada secret").unwrap().stat("auth_errors"), 100);
    let log = stop(server);
    let lines = log.matches("warning: a login from 127.0.0.1:").count() as u64;
    assert!(
        (1..=1 + started.elapsed().as_secs() / 10).contains(&lines) && !log.contains("secret"),
        "{log}"
    );
}
