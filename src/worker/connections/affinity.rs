//! Notices when most of a connection's keys belong to one other core.

/// Keys in one vote. Each move doubles it, so a client that keeps changing its mind stays put.
const WINDOW_KEYS: u32 = 512;
const DOUBLINGS_MAX: u8 = 12;

/// A majority vote in constant space.
#[derive(Default, Clone, Copy)]
pub struct Affinity {
    keys: u32,
    /// The candidate's keys less all others, since it became the candidate.
    lead: u32,
    candidate: u16,
    /// The winner of the vote before.
    favourite: Option<u16>,
    moves: u8,
}

impl Affinity {
    /// Returns a shard that had about three quarters of the keys in two votes in a row.
    #[inline]
    pub fn count(&mut self, shard: usize) -> Option<usize> {
        if self.lead == 0 {
            self.candidate = shard as u16;
        }
        self.lead = if self.candidate == shard as u16 { self.lead + 1 } else { self.lead - 1 };
        self.keys += 1;
        if self.keys < WINDOW_KEYS << self.moves {
            return None;
        }
        let winner = (self.lead >= self.keys / 2).then_some(self.candidate);
        let earlier = std::mem::replace(&mut self.favourite, winner);
        (self.keys, self.lead) = (0, 0);
        winner.filter(|_| winner == earlier).map(usize::from)
    }

    pub fn after_move(self) -> Self {
        Self { moves: (self.moves + 1).min(DOUBLINGS_MAX), ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clear_majority_wins() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut winner = |percent| {
            let mut affinity = Affinity::default();
            (0..100_000).find_map(|_| affinity.count((rng.u32(..100) < percent).into()))
        };
        assert_eq!(
            [winner(50), winner(62), winner(85), winner(10)],
            [None, None, Some(1), Some(0)]
        );
    }

    #[test]
    fn a_client_that_alternates_soon_stops_moving() {
        let (mut affinity, mut home, mut moves) = (Affinity::default(), 0, 0);
        for key in 0..1_000_000 {
            if let Some(shard) = affinity.count(key / 5000 % 2).filter(|&shard| shard != home) {
                (affinity, home, moves) = (affinity.after_move(), shard, moves + 1);
            }
        }
        assert!((1..=4).contains(&moves), "{moves}");
    }
}
