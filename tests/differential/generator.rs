//! Random pipelines, and the keys, values and numbers that their commands share.
//!
//! No command shows a difference that `docs/protocol.md` lists as intended, other than those that
//! `reply` allows for. A malformed one never swallows the command after it.

use fastrand::Rng;

use crate::request::{Request, TOKEN};
use crate::support::data::{KIB, MIB};
use crate::support::time::unix_now;
use crate::tokens::{FIRST_CHOSEN_TOKEN, TokenPair, Tokens};

pub struct Generator {
    pub rng: Rng,
    pub tokens: Tokens,
    /// False if the peer is an older memcached, which gets only what it answers like the reference.
    pub peer_is_reference: bool,
    next_chosen_token: u64,
}

impl Generator {
    pub fn new(seed: u64, peer_is_reference: bool) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            tokens: Tokens::default(),
            peer_is_reference,
            next_chosen_token: FIRST_CHOSEN_TOKEN,
        }
    }

    pub fn pipeline(&mut self) -> Vec<Request> {
        let depth = self.pick(&[1, 1, 2, 4, 8, 30]);
        (0..depth).map(|_| self.request()).collect()
    }

    fn request(&mut self) -> Request {
        let mut request = match self.rng.u8(..100) {
            0..40 => self.text_command(),
            40..90 => self.meta_command(),
            90..95 => self.malformed_text_command(),
            _ => self.malformed_meta_command(),
        };
        if request.line.contains(TOKEN) {
            request.token = self.token_for(&request.key);
        }
        if self.one_in(30) {
            request.line = request.line.replace(' ', "  ");
        }
        if self.one_in(30) {
            let ending = self.pick(&["\n", " \r\n"]);
            request.line = request.line.replace("\r\n", ending);
        }
        request
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    /// One of a few, so that commands meet each other's items.
    pub fn key(&mut self) -> String {
        match self.rng.u8(..8) {
            0 => "k".repeat(250),
            1 => "ключ:/?".to_owned(),
            n => format!("key{n}"),
        }
    }

    pub fn value(&mut self) -> Vec<u8> {
        let len = match self.rng.u16(..1000) {
            0..400 => return self.number().into_bytes(),
            400..500 => {
                let near_numbers = ["", "007", "12 ", " 12", "12 x", "+5", "-1", "1.5", "1\r\n"];
                return self.pick(&near_numbers).into();
            }
            500..960 => self.rng.usize(1..40),
            960..997 => self.rng.usize(1..20 * KIB),
            997 => self.rng.usize(500 * KIB..MIB),
            // On either side of the size limit.
            _ => self.rng.usize(MIB - 80..MIB - 50),
        };
        let mut value = vec![0; len];
        self.rng.fill(&mut value);
        // Not a number, and not blank either: memcached reads past a blank value's end.
        value[0] = b'v';
        value
    }

    pub fn number(&mut self) -> String {
        match self.rng.u8(..10) {
            // 1.6.18 refuses some counters over 2^63, depending on the memory that follows them.
            0 | 1 if !self.peer_is_reference => self.rng.u8(..).to_string(),
            0 => (u64::MAX - self.rng.u64(..3)).to_string(),
            1 => self.rng.u64(..).to_string(),
            2..5 => self.rng.u64(..1200).to_string(),
            _ => self.rng.u64(..12).to_string(),
        }
    }

    pub fn client_flags(&mut self) -> u32 {
        self.pick(&[0, 0, 1, 65_536, u32::MAX])
    }

    /// Never, past, or so far ahead that nothing expires during the test.
    pub fn expiry(&mut self) -> String {
        match self.rng.u8(..16) {
            0 => self.pick(&["-1", "-2147483648", "2592001"]).to_owned(),
            1 | 2 => (unix_now() + 50_000).to_string(),
            _ => self.pick(&["0", "0", "1000", "1000", "10000", "2592000"]).to_owned(),
        }
    }

    /// A token for the `E` flag.
    pub fn choose_token(&mut self) -> u64 {
        self.next_chosen_token += 1;
        self.next_chosen_token
    }

    /// Mostly the latest that a reply showed, which may still be current.
    pub fn token_for(&mut self, key: &str) -> TokenPair {
        let age = self.pick(&[0, 0, 0, 0, 0, 1, 5]);
        match self.tokens.seen(key).iter().rev().nth(age).copied() {
            Some(pair) if !self.one_in(8) => pair,
            _ => TokenPair::same(self.pick(&[0, FIRST_CHOSEN_TOKEN - 1, u64::MAX])),
        }
    }
}
