//! `position` and `await`. A token is positions with commas between them.

use std::fmt;

use crate::protocol::words::{Words, unsigned};

const POSITIONS_MAX: usize = 64;
/// What `await` takes by default, and the most.
pub const PATIENCE_MILLIS: [u32; 2] = [200, 10_000];

/// How far one origin has come: `REGION.ORIGIN:POSITION:CLOCK`, with 16 hex digits for each number.
#[derive(Debug, Clone, PartialEq)]
pub struct Position {
    pub region: String,
    pub origin: u64,
    pub position: u64,
    pub clock: u64,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { region, origin, position, clock } = self;
        write!(f, "{region}.{origin:016x}:{position:016x}:{clock:016x}")
    }
}

impl Position {
    fn parse(text: &str) -> Option<Self> {
        let (region, numbers) = text.split_once('.')?;
        let number = |hex: &str| {
            let is_plain = hex.len() == 16 && hex.bytes().all(|it| it.is_ascii_hexdigit());
            u64::from_str_radix(hex, 16).ok().filter(|_| is_plain)
        };
        let numbers: Vec<_> = numbers.splitn(3, ':').map(number).collect::<Option<_>>()?;
        let [origin, position, clock] = numbers[..] else { return None };
        Some(Self { region: region.into(), origin, position, clock })
    }
}

/// The arguments of `await`: the positions, and the milliseconds to wait. An error is the line to answer.
pub fn parse_await(arguments: &[u8]) -> Result<(Vec<Position>, u32), &'static str> {
    let ([default, most], mut words) = (PATIENCE_MILLIS, Words(arguments));
    let (token, millis) = (words.next(), words.next().map_or(Some(default), unsigned));
    let (Some(token), Some(millis), None) = (token, millis.filter(|&it| it <= most), words.next())
    else {
        return Err("CLIENT_ERROR usage: await <token> [milliseconds to wait, up to 10000]");
    };
    let positions =
        str::from_utf8(token).ok().and_then(|it| it.split(',').map(Position::parse).collect());
    let positions = positions.filter(|it: &Vec<_>| it.len() <= POSITIONS_MAX);
    Ok((
        positions
            .ok_or("CLIENT_ERROR a token is 1 to 64 answers of `position`, joined by commas")?,
        millis,
    ))
}
