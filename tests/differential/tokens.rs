//! Which of corecache's CAS tokens stands for which of memcached's.

use std::collections::HashMap;

use crate::request::Side;

/// Tokens from here up are chosen by the test with the `E` flag. They are above any that a server
/// makes up, so that `ms I`, which compares tokens by size, has one outcome on both.
pub const FIRST_CHOSEN_TOKEN: u64 = 1 << 63;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct TokenPair {
    pub ours: u64,
    pub theirs: u64,
}

impl TokenPair {
    pub fn same(token: u64) -> Self {
        Self { ours: token, theirs: token }
    }

    pub fn of(self, side: Side) -> u64 {
        match side {
            Side::Corecache => self.ours,
            Side::Memcached => self.theirs,
        }
    }
}

/// Kept by key, oldest first: corecache's tokens are unique only within a key.
#[derive(Default)]
pub struct Tokens(HashMap<String, Vec<TokenPair>>);

impl Tokens {
    pub fn seen(&self, key: &str) -> &[TokenPair] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    /// Records `pair`. False if one server changed its token and the other did not.
    pub fn learn(&mut self, key: &str, pair: TokenPair) -> bool {
        let is_literal = |token| token == 0 || token >= FIRST_CHOSEN_TOKEN;
        if (is_literal(pair.ours) || is_literal(pair.theirs)) && pair.ours != pair.theirs {
            return false;
        }
        let seen = self.0.entry(key.to_owned()).or_default();
        match seen.iter().find(|old| old.ours == pair.ours || old.theirs == pair.theirs) {
            Some(old) => *old == pair,
            None => {
                seen.push(pair);
                true
            }
        }
    }
}

#[test]
fn tokens_must_change_together() {
    let mut tokens = Tokens::default();
    let mut learn = |key, ours, theirs| tokens.learn(key, TokenPair { ours, theirs });
    assert!(learn("k", 10, 1) && learn("k", 10, 1) && learn("k", 20, 2));
    assert!(!learn("k", 20, 3) && !learn("k", 30, 2));
    assert!(learn("other", 20, 3));
    assert!(!learn("k", 40, 0) && !learn("k", 40, FIRST_CHOSEN_TOKEN));
}
