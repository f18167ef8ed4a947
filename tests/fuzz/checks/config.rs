//! Flags and the files that they name make a server that works, or one clean line of error.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use corecache::internal::config::{Reading, read_isolated};
use corecache::internal::worker::Rig;

use super::conversation::{check_it_serves, converse};
use super::input::{Reads, expand};

const USERS: (&str, &[u8]) = ("users", b"web:secret\n");

/// One argument a line.
pub fn flags(data: &[u8]) {
    // No argument of a process holds a NUL.
    let args = data.split(|byte| b"\n\0".contains(byte)).map(|arg| OsString::from_vec(arg.into()));
    check_reading(read_isolated(args.collect(), &[USERS, ("conf", b"-m 8\n-t 2\n")]));
}

pub fn config_file(data: &[u8]) {
    let read = |bytes: &[u8]| read_isolated(words("--config conf"), &[USERS, ("conf", bytes)]);
    let reading = read(data);
    assert!(!matches!(reading, Reading::Answer(_)), "a file cannot ask for --help");
    check_other_encodings(data, &reading, read);
    check_reading(reading);
}

pub fn password_file(data: &[u8]) {
    let file = expand(data);
    let read = |bytes: &[u8]| read_isolated(words("-Y users -t 1 -m 2"), &[("users", bytes)]);
    let reading = read(&file);
    check_other_encodings(&file, &reading, read);
    match reading {
        Reading::Settings { config, .. } => check_logins(&mut Rig::new(*config).unwrap(), &file),
        Reading::Fault(line) | Reading::Answer(line) => {
            let faults = [
                "is not text in UTF-8 or UTF-16",
                "has no user:password line",
                "a carriage return in the middle of the line",
                "expected user:password",
                "the user name must have 1 to 255 bytes",
                "the password must have 1 to 255 bytes",
                "more than 256 users",
            ];
            let place = faults.iter().find_map(|fault| line.strip_suffix(fault));
            let place = place.map(|place| place.replace(|c: char| c.is_ascii_digit(), ""));
            let quotes_nothing =
                matches!(place.as_deref(), Some("-Y: \"users\" " | "-Y: \"users\", line : "));
            assert!(quotes_nothing, "this may show a password: {line}");
        }
    }
}

fn words(flags: &str) -> Vec<OsString> {
    flags.split(' ').map(Into::into).collect()
}

fn check_reading(reading: Reading) {
    match reading {
        Reading::Fault(line) => {
            assert!(!line.is_empty() && !line.contains(char::is_control), "{line:?}");
        }
        Reading::Answer(text) => assert!(!text.is_empty()),
        Reading::Settings { config, threads, memory_bytes, needs_login } => {
            let shown = format!("{config:?}");
            assert!(threads >= 1 && memory_bytes / threads >= 64 << 10, "{shown}");
            if threads > 8 || memory_bytes > 64 << 20 {
                return;
            }
            let mut rig = Rig::new(*config).unwrap();
            if needs_login {
                let replies = converse(&mut rig, b"set k 0 0 1\r\nv\r\nmg k v\r\n", Reads::Whole);
                assert!(replies.is_empty() || replies.ends_with(b"unauthenticated\r\n"));
            } else if !shown.contains("protocols: Binary") {
                check_it_serves(&mut rig);
            }
        }
    }
}

/// UTF-8 with line feeds and no byte-order mark, which can only be read in one way.
fn plain_text(file: &[u8]) -> Option<&str> {
    str::from_utf8(file).ok().filter(|text| !text.contains(['\0', '\r', '\u{feff}']))
}

/// A file means the same as Windows would save it.
fn check_other_encodings(file: &[u8], reading: &Reading, read: impl Fn(&[u8]) -> Reading) {
    let Some(text) = plain_text(file) else { return };
    let meaning = |reading: &Reading| match reading {
        Reading::Settings { config, .. } => format!("{config:?}"),
        Reading::Answer(text) | Reading::Fault(text) => text.clone(),
    };
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let saved = match file.len() % 3 {
        0 => windows.into_bytes(),
        1 => windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    };
    assert_eq!(meaning(&read(&saved)), meaning(reading));
}

/// Each line lets its user in, and a password that is nearly right does not.
fn check_logins(rig: &mut Rig, file: &[u8]) {
    let lines = plain_text(file).unwrap_or_default().split('\n').map(str::trim_ascii);
    let pairs: Vec<_> = (lines.filter(|line| !line.is_empty() && !line.starts_with('#')))
        .map(|line| line.split_once(':').expect("a line without a colon is a fault"))
        .map(|(user, password)| (user.trim_ascii(), password.trim_ascii()))
        .collect();
    // The text protocol ends a name at its first space.
    for &(user, password) in pairs.iter().filter(|(user, _)| !user.contains(' ')).take(8) {
        let shorter = &password[..password.floor_char_boundary(password.len() - 1)];
        for tried in [password, shorter, &format!("{password}\0")] {
            let login = format!("set k 0 0 {}\r\n{user} {tried}\r\n", user.len() + 1 + tried.len());
            let is_let_in = converse(rig, login.as_bytes(), Reads::Whole) == b"STORED\r\n";
            assert_eq!(is_let_in, pairs.contains(&(user, tried)), "{user:?} with {tried:?}");
        }
    }
}
