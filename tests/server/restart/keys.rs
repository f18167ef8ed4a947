//! `--memory-file-key`

use std::fs;

use super::{Site, new_site, saved, stop};
use crate::support::process::Process;
use crate::support::server::refusal;

const SECRET: &str = "a value that nobody may read";

fn with_keys(site: &Site, keys: &[&str]) -> &'static str {
    let line = |&key: &&str| if key == "none" { key.to_owned() } else { key.repeat(64) };
    fs::write(site.path("keys"), keys.iter().map(line).collect::<Vec<_>>().join("\n")).unwrap();
    "--memory-file-key keys"
}

fn save_secret(site: &Site, flags: &str) {
    let server = site.start(flags);
    server.connect().set("private-key", SECRET);
    stop(server);
}

/// Also saves it again.
fn expect_secret(site: &Site, flags: &str) {
    let server = site.start(flags);
    assert_eq!(server.connect().get("private-key").unwrap(), SECRET.as_bytes());
    stop(server);
}

fn is_readable(site: &Site) -> bool {
    let text = String::from_utf8_lossy(&saved(site)).into_owned();
    text.contains(SECRET) || text.contains("private-key")
}

#[test]
fn a_wrong_key_is_an_error_and_leaves_the_file_alone() {
    let site = new_site();
    save_secret(&site, with_keys(&site, &["a"]));
    assert!(!is_readable(&site));
    let file = saved(&site);
    assert!(refusal(&mut site.command("")).contains("needs --memory-file-key"));
    assert!(refusal(&mut site.command(with_keys(&site, &["b"]))).contains("does not hold"));
    assert!(refusal(&mut site.command(with_keys(&site, &["x"]))).contains("32 bytes"));
    assert_eq!(saved(&site), file);
    expect_secret(&site, with_keys(&site, &["a"]));
}

#[test]
fn the_master_key_rotates_by_a_restart_or_in_place() {
    let site = new_site();
    save_secret(&site, with_keys(&site, &["a"]));
    expect_secret(&site, with_keys(&site, &["b", "a"]));
    expect_secret(&site, with_keys(&site, &["b"]));

    let before = saved(&site);
    let flags = format!("{} --rekey", with_keys(&site, &["c", "b"]));
    assert_eq!(Process::spawn(&mut site.command(&flags)).wait().code(), Some(0));
    assert_eq!(saved(&site)[112..], before[112..]);
    assert!(refusal(&mut site.command(with_keys(&site, &["b"]))).contains("does not hold"));
    expect_secret(&site, with_keys(&site, &["c"]));
}

#[test]
fn encryption_starts_and_ends_only_when_the_key_file_says_so() {
    let site = new_site();
    save_secret(&site, "");
    assert!(refusal(&mut site.command(with_keys(&site, &["a"]))).contains("is not encrypted"));
    expect_secret(&site, with_keys(&site, &["a", "none"]));
    assert!(!is_readable(&site));
    expect_secret(&site, with_keys(&site, &["none", "a"]));
    assert!(is_readable(&site));
}
