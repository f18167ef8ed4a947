//! The lines of the commands that concern the whole server.

use super::commands::BAD_EXPTIME;
use super::{BAD_FORMAT, error};
use crate::protocol::time::Expiry;
use crate::protocol::words::{Words, signed, unsigned};
use crate::protocol::{Admin, Event, StatsPage};

const UNKNOWN: &[u8] = b"ERROR\r\n";
const VERSION: &[u8] = b"VERSION 1.6.45\r\n";

/// `name` is empty if the line starts with a space.
pub fn parse(name: &[u8], mut words: Words<'_>) -> Event<'static> {
    match name {
        b"version" => return Event::Reply(VERSION),
        b"quit" => return Event::Close(b""),
        b"stats" => return stats(words),
        _ => {}
    }
    let noreply = words.ends_with_noreply() || name == b"noreply" && words.clone().next().is_none();
    let name = if name.is_empty() { words.next().unwrap_or_default() } else { name };
    match name {
        b"flush_all" => flush_all(words, noreply),
        b"verbosity" => match words.next().and_then(unsigned) {
            Some(level) => Event::Admin(Admin::Verbosity { level, noreply }),
            None => error(BAD_FORMAT, noreply),
        },
        // A web page must not be able to make a browser send commands in a request's body.
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => Event::Close(b""),
        _ => error(UNKNOWN, noreply),
    }
}

fn flush_all(mut words: Words<'_>, noreply: bool) -> Event<'static> {
    let has_delay = words.clone().count() > usize::from(noreply);
    let delay = if has_delay { words.next().and_then(signed::<i32>) } else { Some(0) };
    match delay {
        Some(delay) => {
            let when = (delay > 0).then(|| Expiry::from_wire(delay.into()));
            Event::Admin(Admin::FlushAll { when, noreply })
        }
        None => error(BAD_EXPTIME, noreply),
    }
}

fn stats(mut words: Words<'_>) -> Event<'static> {
    Event::Admin(match words.next() {
        None => Admin::Stats(StatsPage::General),
        Some(b"settings") => Admin::Stats(StatsPage::Settings),
        Some(b"reset") => Admin::ResetStats,
        Some(_) => return Event::Reply(UNKNOWN),
    })
}

#[test]
fn the_version_line_names_the_release_we_match() {
    let line = format!("VERSION {}\r\n", crate::protocol::MEMCACHED_VERSION);
    assert_eq!(VERSION, line.as_bytes());
}
