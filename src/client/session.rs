//! What a user has written, in a form that can follow them to another region.

use std::fmt;
use std::str::FromStr;

use super::error::Error;

/// So that the text fits a cookie.
const POSITIONS_MAX: usize = 32;
const REGION_BYTES_MAX: usize = 24;
const NUMBER_BYTES: usize = 16;

/// Where the nodes that took a user's writes stood afterwards. [`Client::mark`](super::Client::mark) adds
/// to it, and [`Client::get_after`](super::Client::get_after) then reads nothing older, in any region.
///
/// Its text is plain ASCII of at most 2,432 bytes. It covers the 32 nodes that were marked last.
///
/// ```
/// # use corecache::client::Session;
/// let cookie = "eu.00000000000000a1:0000000000000007:19b5298d40000000";
/// assert_eq!(cookie.parse::<Session>()?.to_string(), cookie);
/// # Ok::<(), corecache::client::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Session {
    /// Each origin with its position and clock, whose texts sort as their numbers do. The latest is last.
    positions: Vec<(String, String)>,
}

impl Session {
    pub fn is_empty(&self) -> bool {
        self.positions.is_empty()
    }

    /// Adds the writes of another, such as one from a second request of the same user.
    pub fn merge(&mut self, other: Self) {
        for (origin, mut position) in other.positions {
            if let Some(at) = self.positions.iter().position(|it| it.0 == origin) {
                position = position.max(self.positions.remove(at).1);
            }
            self.positions.push((origin, position));
        }
        self.positions.drain(..self.positions.len().saturating_sub(POSITIONS_MAX));
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.positions.iter().enumerate().try_for_each(|(at, (origin, position))| {
            write!(f, "{}{origin}:{position}", if at == 0 { "" } else { "," })
        })
    }
}

impl FromStr for Session {
    type Err = Error;

    /// The text may come from a user, so nothing but positions gets through.
    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |text: &str| {
            let ((region, numbers), (origin, position)) =
                (text.split_once('.')?, text.split_once(':')?);
            let is_number = |it: &str| {
                it.len() == NUMBER_BYTES
                    && it.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
            };
            let is_sound = (1..=REGION_BYTES_MAX).contains(&region.len())
                && region.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
                && numbers.split(':').map(is_number).eq([true; 3]);
            is_sound.then(|| (origin.into(), position.into()))
        };
        let mut session = Self::default();
        for text in text.split_terminator(',') {
            let position =
                parse(text).ok_or_else(|| Error::invalid("the text is no session's token"))?;
            session.merge(Self { positions: vec![position] });
        }
        Ok(session)
    }
}

#[test]
fn a_token_keeps_the_furthest_position_of_the_latest_origins_and_nothing_else() {
    let at = |origin: u64, position: u64| format!("eu.{origin:016x}:{position:016x}:{:016x}", 9);
    let merged = |texts: &[String]| texts.join(",").parse::<Session>().unwrap().to_string();
    assert_eq!(merged(&[at(1, 17), at(2, 1), at(1, 9)]), [at(2, 1), at(1, 17)].join(","));
    let many: Vec<_> = (0..40).map(|origin| at(origin, 1)).collect();
    assert_eq!(merged(&many), many[8..].join(","));
    assert!("".parse::<Session>().unwrap().is_empty());
    for bad in [at(1, 1) + "\r\nflush_all", format!(" {}", at(1, 1)), at(1, 1) + ":", ",".into()] {
        assert!(bad.parse::<Session>().is_err(), "{bad:?}");
    }
}
