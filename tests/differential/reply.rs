//! Reads a reply, and compares two while allowing for what is meant to differ.

use std::fmt;

use crate::request::{Request, Side};
use crate::support::client::Client;
use crate::support::data::printable;
use crate::tokens::{TokenPair, Tokens};

/// Each server's clock may tick between the two runs of the command that sets a TTL and of the one
/// that reads it, and memcached's is up to a second behind. TTLs in use are much further apart.
const TTL_SLACK_SECONDS: i64 = 3;

/// No generated request has a longer reply.
const MOST_LINES: usize = 100;

/// Each line with its data block, if it has one.
pub struct Reply(Vec<(String, Option<Vec<u8>>)>);

impl Reply {
    /// Reads up to the `MN` that follows the reply to `request`.
    pub fn read(client: &mut Client, request: &Request, side: Side) -> Self {
        let mut lines = Vec::new();
        for _ in 0..MOST_LINES {
            let line = client.read_line();
            let block = match line.split(' ').collect::<Vec<_>>()[..] {
                ["MN"] => return Self(lines),
                ["VALUE", _, _, len, ..] | ["VA", len, ..] => {
                    Some(client.read_block(len.parse().expect("a length")))
                }
                _ => None,
            };
            lines.push((line, block));
        }
        panic!("{side:?} keeps answering {:?}: {}", request.line, Self(lines));
    }

    /// For a proxy that passes on what memcached says: its TTL underflows for an expiry in the past.
    pub fn mend_ttls(&mut self) {
        let has_underflown = |word: &str| {
            word.starts_with('t') && word[1..].parse::<u32>().is_ok_and(|it| it > i32::MAX as u32)
        };
        for (line, _) in &mut self.0 {
            *line = Vec::from_iter(
                line.split(' ').map(|it| if has_underflown(it) { "t0" } else { it }),
            )
            .join(" ");
        }
    }

    /// Compares corecache's reply, `self`, with memcached's. `key` is the request's.
    pub fn matches(&self, theirs: &Self, key: &str, tokens: &mut Tokens) -> Result<(), String> {
        if self.0.len() != theirs.0.len() {
            return Err("the number of lines differs".to_owned());
        }
        for ((our_line, our_block), (their_line, their_block)) in self.0.iter().zip(&theirs.0) {
            if !lines_match(our_line, their_line, key, tokens) {
                return Err(format!("{our_line:?} does not match {their_line:?}"));
            }
            if our_block != their_block {
                return Err(format!("the value after {our_line:?} differs"));
            }
        }
        Ok(())
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = Vec::new();
        for (line, block) in &self.0 {
            for part in [line.as_bytes()].into_iter().chain(block.as_deref()) {
                bytes.extend(part);
                bytes.extend(b"\r\n");
            }
        }
        f.write_str(&printable(&bytes))
    }
}

fn lines_match(ours: &str, theirs: &str, key: &str, tokens: &mut Tokens) -> bool {
    let (ours, theirs): (Vec<_>, Vec<_>) = (ours.split(' ').collect(), theirs.split(' ').collect());
    let key = if theirs[0] == "VALUE" { theirs[1] } else { key };
    let word_matches = |index: usize| {
        let Some((prefix, meaning)) = variable_part(theirs[0], index, theirs[index]) else {
            return ours[index] == theirs[index];
        };
        let number = |word: &str| word.strip_prefix(prefix)?.parse::<i128>().ok();
        let (Some(ours), Some(theirs)) = (number(ours[index]), number(theirs[index])) else {
            return false;
        };
        match meaning {
            Meaning::Token => match (ours.try_into(), theirs.try_into()) {
                (Ok(ours), Ok(theirs)) => tokens.learn(key, TokenPair { ours, theirs }),
                _ => false,
            },
            Meaning::Ttl if theirs == -1 => ours == -1,
            // memcached's subtraction underflows for an expiry in the past.
            Meaning::Ttl if theirs > i32::MAX.into() => ours == 0,
            Meaning::Ttl => (ours - theirs).abs() <= TTL_SLACK_SECONDS.into(),
            Meaning::AnyCount => ours >= 0,
        }
    };
    ours.len() == theirs.len() && (0..ours.len()).all(word_matches)
}

enum Meaning {
    Token,
    Ttl,
    AnyCount,
}

/// If `word` ends in a number that may differ between the servers: its prefix and its meaning.
fn variable_part(code: &str, index: usize, word: &str) -> Option<(&'static str, Meaning)> {
    let find = |prefixes: Vec<(&'static str, Meaning)>| {
        prefixes.into_iter().find(|(prefix, _)| word.starts_with(prefix))
    };
    match (code, index) {
        ("VALUE", 4) => Some(("", Meaning::Token)),
        ("VA" | "HD" | "NS" | "EX" | "NF", 1..) => {
            find(vec![("c", Meaning::Token), ("t", Meaning::Ttl), ("l", Meaning::AnyCount)])
        }
        ("ME", 2..) => find(vec![
            ("cas=", Meaning::Token),
            ("exp=", Meaning::Ttl),
            ("la=", Meaning::AnyCount),
            ("cls=", Meaning::AnyCount),
            ("size=", Meaning::AnyCount),
        ]),
        _ => None,
    }
}

#[test]
fn only_intended_differences_are_tolerated() {
    let matches = |ours, theirs| lines_match(ours, theirs, "k", &mut Tokens::default());
    assert!(matches("VA 1 c7 t999 l0 f1", "VA 1 c9 t1000 l4 f1"));
    assert!(matches("VALUE k 0 1 7", "VALUE k 0 1 9"));
    assert!(matches("HD t0", "HD t4294967235"));
    for (ours, theirs) in [
        ("HD", "NS"),
        ("HD W", "HD"),
        ("HD s1 f2", "HD f2 s1"),
        ("HD t900", "HD t1000"),
        ("HD t0", "HD t-1"),
        ("NS c7", "NS c0"),
        ("VALUE k 1 1", "VALUE k 0 1"),
        ("ME k fetch=no", "ME k fetch=yes"),
    ] {
        assert!(!matches(ours, theirs), "{ours:?} and {theirs:?}");
    }
}
