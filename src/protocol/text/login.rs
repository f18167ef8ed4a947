//! The text protocol before a login, which is a `set` whose value is `user password`.

use crate::protocol::admin::Voice;
use crate::protocol::event::Event;
use crate::protocol::limits::LOGIN_BYTES_MAX;
use crate::protocol::words::{Words, find, unsigned};

const LINE_BYTES_MAX: usize = 2048;

const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";
const TOO_LONG: &[u8] = b"CLIENT_ERROR auth token too long\r\n";
const BAD_TERMINATION: &[u8] = b"CLIENT_ERROR bad command line termination\r\n";
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad authentication token format\r\n";

#[cold]
pub fn decode(input: &[u8], can_log_in: bool) -> (usize, Event<'_>) {
    let Some(end) = find(b'\n', &input[..input.len().min(LINE_BYTES_MAX + 1)]) else {
        return match input.len() {
            ..=LINE_BYTES_MAX => (0, Event::Incomplete { bytes_needed: input.len() + 1 }),
            bytes => (bytes, Event::Close(b"")),
        };
    };
    let line_bytes = end + 1;
    let mut words = Words(input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]));
    let is_set = can_log_in && words.next() == Some(b"set");
    let token_bytes = match words.nth(3).and_then(unsigned::<usize>).filter(|_| is_set) {
        None => return (line_bytes, Event::Reply(UNAUTHENTICATED)),
        Some(bytes) if bytes > LOGIN_BYTES_MAX => return (line_bytes, Event::Reply(TOO_LONG)),
        Some(bytes) => bytes,
    };
    let frame_bytes = line_bytes + token_bytes + 2;
    let Some(block) = input.get(line_bytes..frame_bytes) else {
        return (0, Event::Incomplete { bytes_needed: frame_bytes });
    };
    let event = match block.strip_suffix(b"\r\n").map(|token| (token, find(b' ', token))) {
        None => Event::Reply(BAD_TERMINATION),
        Some((_, None)) => Event::Reply(BAD_TOKEN),
        Some((token, Some(space))) => {
            let voice = Voice::Text { noreply: false };
            Event::Login { user: &token[..space], password: &token[space + 1..], voice }
        }
    };
    (frame_bytes, event)
}
