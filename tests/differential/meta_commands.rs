//! Random meta commands.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::generator::Generator;
use crate::request::{Request, TOKEN};

impl Generator {
    pub fn meta_command(&mut self) -> Request {
        // Base64 keys have items of their own, which also get plain commands under the same name.
        let shared_with_base64 = self.one_in(6);
        let key =
            if shared_with_base64 { format!("shared{}", self.rng.u8(..2)) } else { self.key() };
        let command =
            self.pick(&["mg", "mg", "mg", "mg", "ms", "ms", "ms", "md", "ma", "ma", "me"]);
        let (mut flags, value) = match command {
            "mg" => (self.mg_flags(), None),
            "ms" => (self.ms_flags(), Some(self.value())),
            "md" => (self.md_flags(), None),
            "ma" => (self.ma_flags(), None),
            // `me` echoes the key as `mg k` does, and 1.6.18 negates its `exp`.
            _ if shared_with_base64 || !self.peer_is_reference => {
                return Request::new(&key, format!("mg {key} v"));
            }
            _ => return Request::new(&key, format!("me {key}")),
        };
        if !self.peer_is_reference {
            flags.retain(|flag| !flag.starts_with(|letter| newer_flags(command).contains(letter)));
        }
        let mut words = vec![command.to_owned(), key.clone()];
        if shared_with_base64 {
            // mg answers `k` from the item, and memcached forgets that an item's key is base64.
            flags.retain(|flag| command != "mg" || flag != "k");
            if !self.one_in(3) {
                words[1] = BASE64_STANDARD.encode(&key);
                flags.push("b".to_owned());
            }
        }
        self.rng.shuffle(&mut flags);
        words.extend(value.iter().map(|value| value.len().to_string()));
        words.extend(flags);
        let request = Request::new(&key, words.join(" "));
        match value {
            Some(value) => request.with_value(&value),
            None => request,
        }
    }

    fn mg_flags(&mut self) -> Vec<String> {
        let mut flags = self.some_flags("vc", 2);
        flags.extend(self.some_flags("fhklstOqu", 4));
        flags.extend(self.some_flags("NRTPCE", 7));
        flags
    }

    fn ms_flags(&mut self) -> Vec<String> {
        let mut flags = self.some_flags("cFT", 2);
        flags.extend(self.some_flags("kOqsCEIN", 4));
        if self.rng.bool() {
            flags.push(self.pick(&["ME", "MA", "MP", "MR", "MS"]).to_owned());
        }
        flags
    }

    fn md_flags(&mut self) -> Vec<String> {
        let mut flags = self.some_flags("I", 2);
        flags.extend(self.some_flags("kOqCTEx", 4));
        // On its own, memcached's `x` keeps the old token.
        if has(&flags, 'x') && !has(&flags, 'I') && !has(&flags, 'E') {
            flags.push(self.flag('E'));
        }
        flags
    }

    fn ma_flags(&mut self) -> Vec<String> {
        let mut flags = self.some_flags("vND", 2);
        flags.extend(self.some_flags("kOqctJCTE", 5));
        // 1.6.18 is not quiet about a counter that it creates.
        if !self.peer_is_reference && has(&flags, 'N') {
            flags.retain(|flag| flag != "q");
        }
        // memcached loses `T` and `E` when the number grows longer.
        if has(&flags, 'T') || has(&flags, 'E') {
            flags.push(self.pick(&["MD", "M-"]).to_owned());
        } else if self.rng.bool() {
            flags.push(self.pick(&["MI", "M+", "MD", "M-"]).to_owned());
        }
        flags
    }

    /// Each of `letters` one time in `odds`.
    fn some_flags(&mut self, letters: &str, odds: u32) -> Vec<String> {
        let mut flags = Vec::new();
        for letter in letters.chars() {
            if self.one_in(odds) {
                flags.push(self.flag(letter));
            }
        }
        flags
    }

    fn flag(&mut self, letter: char) -> String {
        let argument = match letter {
            'N' | 'T' => self.expiry(),
            // Each far from every TTL in use, so that a clock tick cannot decide a win.
            'R' => self.pick(&["50", "5000", "100000"]).to_owned(),
            'C' => TOKEN.to_owned(),
            'E' => self.choose_token().to_string(),
            'F' => self.client_flags().to_string(),
            'D' | 'J' => self.number(),
            'O' | 'P' => (0..self.pick(&[0, 1, 8, 31])).map(|_| self.rng.alphanumeric()).collect(),
            _ => String::new(),
        };
        format!("{letter}{argument}")
    }

    pub fn malformed_meta_command(&mut self) -> Request {
        let templates = match self.peer_is_reference && self.rng.bool() {
            true => MALFORMED_FOR_REFERENCE,
            false => MALFORMED,
        };
        let template = self.pick(templates);
        self.fill_in(template)
    }
}

/// The flags that 1.6.18 lacks or answers differently.
fn newer_flags(command: &str) -> &'static str {
    match command {
        "mg" => "CE",
        "ms" => "ENs",
        "md" => "Ex",
        _ => "E",
    }
}

fn has(flags: &[String], letter: char) -> bool {
    flags.iter().any(|flag| flag.starts_with(letter))
}

/// An `ms` with a bad data block is left out: memcached gives its token to the next `set`.
const MALFORMED: &[&str] = &[
    "mx KEY",
    "mg LONG v",
    "md LONG",
    "me LONG",
    "mg KEY z",
    "mg KEY v q v",
    "mg KEY TBAD",
    "mg KEY q NBAD",
    "mg KEY v R",
    "mg abc b",
    "mg !!!! b v",
    "mg absent O12345678901234567890123456789012",
    "md KEY O12345678901234567890123456789012",
    "ms KEY 1 z\r\na\r\n",
    "ms KEY 1 q q\r\na\r\n",
    "ms KEY 1 TBAD\r\na\r\n",
    "ms KEY 1 FBAD\r\na\r\n",
    "ms KEY 1 CBAD\r\na\r\n",
    "ms KEY 1 MX q\r\na\r\n",
    "ms KEY",
    "ms KEY BAD",
    "ma KEY MX",
    "ma KEY DBAD",
    "ma KEY N0 JBAD q",
    "ma KEY z",
];

/// Older releases word these errors differently, or lack the flag.
const MALFORMED_FOR_REFERENCE: &[&str] = &[
    "mg",
    "ms",
    "md",
    "ma",
    "me",
    "ma LONG",
    "ms LONG 1\r\na\r\n",
    "md KEY z",
    "md KEY CBAD",
    "md KEY I EBAD",
    "mg KEY DBAD",
    "mg KEY JBAD",
    "mg KEY T2147483648",
    "mg KEY 5",
    "mg KEY !",
    "ms KEY 1 F4294967296\r\na\r\n",
    "ms KEY 1 Ms\r\na\r\n",
    "mg KEY c f h k l O s t u v x I P L T0 N0 R0 F0 q",
];
