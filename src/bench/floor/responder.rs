//! Canned replies: a hit for every key of a `get`, and `STORED` for every `set`.

use memchr::memchr;

/// Room for the generator's longest multiget.
const MAX_LINE_BYTES: usize = 32 << 20;
const MAX_UNSENT_BYTES: usize = 2 << 30;

pub struct Responder {
    /// What follows the key in a hit.
    after_key: Vec<u8>,
}

/// Where a connection is in its input.
#[derive(Default)]
pub struct Position {
    partial_line: Vec<u8>,
    /// The bytes of a set's value and line end that are still to come.
    to_skip: usize,
}

impl Responder {
    pub fn new(value_bytes: usize) -> Self {
        Self { after_key: format!(" 0 {value_bytes}\r\n{}\r\n", "x".repeat(value_bytes)).into() }
    }

    /// Answers what `input` completes. `None` means that the connection should close.
    pub fn feed(&self, at: &mut Position, mut input: &[u8], out: &mut Vec<u8>) -> Option<()> {
        while !input.is_empty() {
            if at.to_skip > 0 {
                let skipped = at.to_skip.min(input.len());
                (at.to_skip, input) = (at.to_skip - skipped, &input[skipped..]);
                if at.to_skip == 0 {
                    out.extend_from_slice(b"STORED\r\n");
                }
                continue;
            }
            let Some(end) = memchr(b'\n', input) else {
                at.partial_line.extend_from_slice(input);
                break;
            };
            at.to_skip = if at.partial_line.is_empty() {
                self.answer(&input[..end], out)?
            } else {
                at.partial_line.extend_from_slice(&input[..end]);
                self.answer(&std::mem::take(&mut at.partial_line), out)?
            };
            input = &input[end + 1..];
        }
        (at.partial_line.len() <= MAX_LINE_BYTES).then_some(())
    }

    /// Returns how many bytes follow the line.
    fn answer(&self, line: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        let line = line.trim_ascii_end();
        if let Some(mut keys) = line.strip_prefix(b"get ") {
            while !keys.is_empty() {
                if out.len() > MAX_UNSENT_BYTES {
                    return None;
                }
                let end = memchr(b' ', keys).unwrap_or(keys.len());
                out.extend_from_slice(b"VALUE ");
                out.extend_from_slice(&keys[..end]);
                out.extend_from_slice(&self.after_key);
                keys = keys.get(end + 1..).unwrap_or_default();
            }
            out.extend_from_slice(b"END\r\n");
        } else if line.starts_with(b"set ") {
            let length = line.rsplit(|&byte| byte == b' ').next()?;
            return (str::from_utf8(length).ok()?.parse::<usize>().ok()?).checked_add(2);
        } else if line == b"version" {
            out.extend_from_slice(
                concat!("VERSION ", env!("CARGO_PKG_VERSION"), "\r\n").as_bytes(),
            );
        } else {
            return None;
        }
        Some(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_split_of_the_requests_gets_the_same_replies() {
        let requests = b"set k 0 0 7\r\nget x\r\n\r\nget a bc\r\n";
        for piece_bytes in 1..=requests.len() {
            let (mut at, mut out) = (Position::default(), Vec::new());
            for piece in requests.chunks(piece_bytes) {
                Responder::new(2).feed(&mut at, piece, &mut out).unwrap();
            }
            assert_eq!(out, b"STORED\r\nVALUE a 0 2\r\nxx\r\nVALUE bc 0 2\r\nxx\r\nEND\r\n");
        }
    }

    #[test]
    fn anything_else_closes_the_connection() {
        for request in [&b"delete k\r\n"[..], b"set k 0 0 x\r\n"] {
            assert_eq!(
                Responder::new(2).feed(&mut Position::default(), request, &mut Vec::new()),
                None
            );
        }
    }
}
