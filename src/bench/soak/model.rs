//! What each key must hold, if it holds anything: a miss is always allowed.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::request::{Change, Content, Hit, Outcome, Token, Wrong};
use super::value;

/// A server's clock counts whole seconds, and is read only now and then.
const CLOCK_SLACK: Duration = Duration::from_secs(1);

/// The server ran a request at some moment between these two.
#[derive(Clone, Copy)]
pub struct Window {
    pub sent: Instant,
    pub answered: Instant,
}

/// A key that one client has to itself.
#[derive(Clone, Default)]
pub struct OwnKey {
    holds: Holds,
    dead_by: Option<Instant>,
    writes: u64,
    /// The latest one read, which may be outdated.
    pub token: Option<Token>,
}

#[derive(Clone, Default)]
enum Holds {
    #[default]
    Nothing,
    Versions(Vec<u64>),
    Number(u64),
    /// After a wrong reply and until the next set, so that one fault counts once.
    Unknown,
}

impl OwnKey {
    pub fn read(&mut self, name: &str, hit: Option<&Hit>, window: Window) -> Result<(), Wrong> {
        let Some(hit) = hit else {
            self.forget();
            return Ok(());
        };
        if let Some(cas) = hit.cas {
            self.token = Some(Token { cas, writes: self.writes });
        }
        let verdict = self.check_alive(window).and_then(|()| self.check_value(name, hit));
        verdict.inspect_err(|_| self.holds = Holds::Unknown)
    }

    pub fn change(
        &mut self,
        change: Change,
        outcome: Outcome,
        window: Window,
    ) -> Result<(), Wrong> {
        self.apply(change, outcome, window).inspect_err(|_| self.holds = Holds::Unknown)
    }

    fn apply(&mut self, change: Change, outcome: Outcome, window: Window) -> Result<(), Wrong> {
        match (change, outcome) {
            (_, Outcome::Declined) => return Ok(()),
            (_, Outcome::Missing) => {
                self.forget();
                return Ok(());
            }
            (Change::Set { .. }, _) => {}
            _ if matches!(self.holds, Holds::Unknown) => return Ok(()),
            _ => self.check_alive(window)?,
        }
        match (change, &mut self.holds) {
            (Change::Set { content, ttl_s, .. }, _) => self.store(content, ttl_s, window),
            (Change::Swap { piece, token }, _) => match (outcome, token.writes == self.writes) {
                (Outcome::Done, true) => self.store(Content::Piece(piece), 0, window),
                (Outcome::TokenOutdated, false) => {}
                _ => return Err(Wrong::Stale),
            },
            (Change::Append(piece), Holds::Versions(versions)) => {
                versions.push(piece.version);
                self.writes += 1;
            }
            (Change::Increment(delta), Holds::Number(number))
                if outcome == Outcome::Number(*number + delta) =>
            {
                *number += delta;
                self.writes += 1;
            }
            (Change::Append(_) | Change::Increment(_), _) => return Err(Wrong::Stale),
            (Change::Touch { ttl_s }, _) => self.expire_in(ttl_s, window),
            (Change::Delete, _) => self.forget(),
        }
        Ok(())
    }

    fn check_alive(&self, window: Window) -> Result<(), Wrong> {
        match (&self.holds, self.dead_by) {
            (Holds::Unknown, _) => Ok(()),
            (_, Some(dead_by)) if window.sent > dead_by => Err(Wrong::Expired),
            (Holds::Nothing, _) => Err(Wrong::Deleted),
            _ => Ok(()),
        }
    }

    fn check_value(&self, name: &str, hit: &Hit) -> Result<(), Wrong> {
        let is_current = match &self.holds {
            Holds::Versions(versions) => value::versions(name, hit).map(|found| found == *versions),
            Holds::Number(number) => super::wire::number(&hit.value)
                .filter(|_| hit.flags == 0)
                .map(|found: u64| found == *number),
            Holds::Nothing | Holds::Unknown => Some(true),
        };
        if is_current.ok_or(Wrong::Torn)? { Ok(()) } else { Err(Wrong::Stale) }
    }

    fn store(&mut self, content: Content, ttl_s: u32, window: Window) {
        self.holds = match content {
            Content::Piece(piece) => Holds::Versions(vec![piece.version]),
            Content::Number(number) => Holds::Number(number),
        };
        self.writes += 1;
        self.expire_in(ttl_s, window);
    }

    fn expire_in(&mut self, ttl_s: u32, window: Window) {
        let life = Duration::from_secs(ttl_s.into()) + CLOCK_SLACK;
        self.dead_by = (ttl_s > 0).then(|| window.answered + life);
    }

    fn forget(&mut self) {
        (self.holds, self.dead_by) = (Holds::Nothing, None);
    }
}

/// The key that one client writes, in rising versions, and all read.
#[derive(Default)]
pub struct HotKey {
    /// The newest version that any client knows to have taken effect.
    newest: AtomicU64,
}

impl HotKey {
    /// No request sent from now on may find an older version.
    pub fn floor(&self) -> u64 {
        self.newest.load(Ordering::SeqCst)
    }

    pub fn written(&self, version: u64) {
        self.newest.fetch_max(version, Ordering::SeqCst);
    }

    /// Returns the version found.
    pub fn read(&self, name: &str, hit: &Hit, floor: u64) -> Result<u64, Wrong> {
        match value::versions(name, hit).as_deref() {
            Some(&[version]) if version >= floor => {
                self.written(version);
                Ok(version)
            }
            Some(&[_]) => Err(Wrong::Stale),
            _ => Err(Wrong::Torn),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::request::Piece;
    use super::*;

    fn piece(version: u64) -> Piece {
        Piece { version, bytes: 30 }
    }

    fn hit(version: u64) -> Hit {
        let (value, flags) = value::spell("k", Content::Piece(piece(version)));
        Hit { value, flags, cas: Some(version) }
    }

    fn now() -> Window {
        Window { sent: Instant::now(), answered: Instant::now() }
    }

    fn holding(content: Content, ttl_s: u32) -> OwnKey {
        let mut key = OwnKey::default();
        key.change(Change::Set { content, ttl_s, quiet: false }, Outcome::Done, now()).unwrap();
        key
    }

    #[test]
    fn an_item_may_vanish_but_not_come_back() {
        let mut key = holding(Content::Piece(piece(1)), 0);
        assert_eq!(key.read("k", Some(&hit(1)), now()), Ok(()));
        assert_eq!(key.read("k", None, now()), Ok(()));
        assert_eq!(key.read("k", Some(&hit(1)), now()), Err(Wrong::Deleted));
        assert_eq!(key.read("k", Some(&hit(1)), now()), Ok(()), "one fault counts once");
    }

    #[test]
    fn an_expired_item_cannot_be_touched() {
        let mut key = holding(Content::Piece(piece(1)), 2);
        let later = Instant::now() + Duration::from_secs(4);
        let window = Window { sent: later, answered: later };
        let touch = Change::Touch { ttl_s: 0 };
        assert_eq!(key.change(touch, Outcome::Done, window), Err(Wrong::Expired));
    }

    #[test]
    fn a_token_works_until_the_next_write() {
        let mut key = holding(Content::Piece(piece(1)), 0);
        key.read("k", Some(&hit(1)), now()).unwrap();
        let swap = Change::Swap { piece: piece(2), token: key.token.unwrap() };
        assert_eq!(key.clone().change(swap, Outcome::TokenOutdated, now()), Err(Wrong::Stale));
        assert_eq!(key.change(swap, Outcome::Done, now()), Ok(()));
        assert_eq!(key.change(swap, Outcome::TokenOutdated, now()), Ok(()));
        assert_eq!(key.change(swap, Outcome::Done, now()), Err(Wrong::Stale));
    }

    #[test]
    fn a_lost_increment_or_append_shows() {
        let mut counter = holding(Content::Number(5), 0);
        assert_eq!(counter.change(Change::Increment(2), Outcome::Number(7), now()), Ok(()));
        let again = counter.change(Change::Increment(2), Outcome::Number(7), now());
        assert_eq!(again, Err(Wrong::Stale));

        let mut key = holding(Content::Piece(piece(1)), 0);
        key.change(Change::Append(piece(2)), Outcome::Done, now()).unwrap();
        assert_eq!(key.read("k", Some(&hit(1)), now()), Err(Wrong::Stale));
    }

    #[test]
    fn the_hot_key_never_goes_back_once_anyone_has_seen_a_version() {
        let hot = HotKey::default();
        let earlier_floor = hot.floor();
        assert_eq!(hot.read("k", &hit(5), earlier_floor), Ok(5));
        assert_eq!(hot.read("k", &hit(4), earlier_floor), Ok(4));
        assert_eq!(hot.read("k", &hit(4), hot.floor()), Err(Wrong::Stale));
    }
}
