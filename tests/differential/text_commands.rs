//! Random classic commands.

use crate::generator::Generator;
use crate::request::{Request, TOKEN};

impl Generator {
    pub fn text_command(&mut self) -> Request {
        let key = self.key();
        let noreply = if self.one_in(5) { " noreply" } else { "" };
        let line = match self.rng.u8(..100) {
            0..40 => return self.storage_command(&key, noreply),
            40..70 => return self.retrieval_command(),
            70..85 => {
                let verb = self.pick(&["incr", "decr"]);
                format!("{verb} {key} {}", self.number())
            }
            85..92 => format!("touch {key} {}", self.expiry()),
            92..98 => format!("delete {key}{}", self.pick(&["", "", " 0"])),
            _ => {
                let line = self.pick(&["flush_all", "flush_all 0", "verbosity 0"]);
                return Request::new("", format!("{line}{noreply}"));
            }
        };
        Request::new(&key, line + noreply)
    }

    fn storage_command(&mut self, key: &str, noreply: &str) -> Request {
        let verb = self.pick(&["set", "set", "add", "replace", "append", "prepend", "cas", "cas"]);
        let (flags, expiry, value) = (self.client_flags(), self.expiry(), self.value());
        let mut line = format!("{verb} {key} {flags} {expiry} {}", value.len());
        if verb == "cas" {
            line += &format!(" {TOKEN}");
        }
        Request::new(key, line + noreply).with_value(&value)
    }

    fn retrieval_command(&mut self) -> Request {
        let verb = match self.pick(&["get", "gets", "gets", "gat", "gats"]) {
            verb @ ("gat" | "gats") => format!("{verb} {}", self.expiry()),
            verb => verb.to_owned(),
        };
        // memcached hangs up on a gat that it has read 2 KiB of, unless it has read the whole.
        let widths = if verb.starts_with("gat") { [1, 1, 2, 6] } else { [1, 1, 4, 30] };
        let keys: Vec<_> = (0..self.pick(&widths)).map(|_| self.key()).collect();
        let only_key = if keys.len() == 1 { &keys[0] } else { "" };
        Request::new(only_key, format!("{verb} {}", keys.join(" ")))
    }

    pub fn malformed_text_command(&mut self) -> Request {
        let templates = match self.peer_is_reference && self.rng.bool() {
            true => MALFORMED_FOR_REFERENCE,
            false => MALFORMED,
        };
        let template = self.pick(templates);
        self.fill_in(template)
    }

    /// Replaces `KEY`, `LONG` and `BAD` with a key, a key that is too long and a bad number.
    /// Any text after the first line ending is sent as it is.
    pub fn fill_in(&mut self, template: &str) -> Request {
        let key = self.key();
        let bad_number = self.pick(&["x", "1x", "1.5", "0x10", "--1", "99999999999999999999"]);
        let (line, block) = template.split_once("\r\n").unwrap_or((template, ""));
        let line =
            line.replace("KEY", &key).replace("LONG", &"k".repeat(251)).replace("BAD", bad_number);
        let block = block.into();
        Request { block, ..Request::new(&key, line) }
    }
}

/// A key that is too long is left out for retrievals: memcached adds a blank line to that error.
const MALFORMED: &[&str] = &[
    "bogus",
    "bogus KEY",
    "GET KEY",
    "getx KEY",
    "stats bogus",
    "incr KEY BAD",
    "decr KEY -1",
    "incr KEY BAD noreply",
    "touch KEY BAD",
    "touch KEY BAD noreply",
    "gat BAD KEY",
    "gats BAD KEY KEY",
    "flush_all BAD",
    "verbosity BAD",
    "delete LONG",
    "delete LONG noreply",
    "incr LONG 1",
    "touch LONG 1",
    "set KEY 0 0 BAD",
    "set KEY 0 0 -1",
    "set KEY 0 0 1\r\nabc",
    "append KEY 0 0 1 noreply\r\nabc",
    "set KEY 0 0 1\r\nabcdef\r\n",
    "set KEY 0 0 1 extra\r\na\r\n",
    "incr KEY 1 extra",
];

/// Older releases answer most of these with a bare `ERROR`, or do not swallow the value.
const MALFORMED_FOR_REFERENCE: &[&str] = &[
    "",
    "get",
    "gats 0",
    "set KEY 0 0",
    "cas KEY 0 0 1\r\na\r\n",
    "delete",
    "incr KEY",
    "touch KEY",
    "verbosity",
    "bogus noreply",
    "delete KEY 5",
    "touch KEY 2147483648",
    "set KEY 0 0 1 two extra\r\na\r\n",
    "set LONG 0 0 1\r\na\r\n",
    "set KEY BAD 0 1\r\na\r\n",
    "add KEY -1 0 1\r\na\r\n",
    "replace KEY 0 BAD 1\r\na\r\n",
    "set KEY 0 BAD 1 noreply\r\na\r\n",
    "set KEY 0 0 BAD noreply",
    "cas KEY 0 0 1 BAD\r\na\r\n",
];
