//! Where one key is.

use std::sync::Arc;

use super::error::Error;
use super::layout::{Layout, holds};
use super::member::Member;
use super::standing::{Pass, Ramp, Stage};

/// All but `owners` are empty unless a recent change has moved the key, or an owner has returned.
#[derive(Default)]
pub struct Route {
    /// Never empty.
    pub owners: Vec<Arc<Member>>,
    /// Those who had it before, while items are taken over from them.
    pub sources: Vec<Arc<Member>>,
    /// Nodes that own it no longer, or not yet. Writes reach them for twice as long, since other
    /// clients learned of the change later.
    pub former: Vec<Arc<Member>>,
    /// Set if reads move from the sources gradually.
    pub ramp: Option<Arc<Ramp>>,
    newcomers: Vec<Arc<Member>>,
    /// While it is held, a later change of the pool moves no key.
    pub pass: Option<Arc<Pass>>,
}

impl Route {
    pub fn find(layout: &Layout<Member>, pass: Arc<Pass>, key: &[u8]) -> Result<Self, Error> {
        let mut route =
            Self { owners: layout.ring.owners(key)?, pass: Some(pass), ..Self::default() };
        for (ring, ramp) in &layout.earlier {
            match ramp.stage() {
                Stage::Over => {}
                stage => route.follow_move(ring.owners(key)?, ramp, stage),
            }
        }
        route.former.retain(|it| !holds(&route.owners, it));
        if route.owners.len() > 1 && route.sources.is_empty() {
            route.follow_return();
        }
        Ok(route)
    }

    fn follow_move(&mut self, before: Vec<Arc<Member>>, ramp: &Arc<Ramp>, stage: Stage) {
        if stage == Stage::Notice && !before.is_empty() {
            add_missing(&mut self.former, &self.owners, &before);
            return self.owners = before;
        }
        let has_moved = add_missing(&mut self.newcomers, &self.owners, &before);
        add_missing(&mut self.former, &before, &self.owners);
        if has_moved && self.sources.is_empty() && !before.is_empty() && stage == Stage::Warming {
            (self.sources, self.ramp) = (before, Some(ramp.clone()).filter(|it| it.is_gradual()));
        }
    }

    fn follow_return(&mut self) {
        let returning = |it: &Arc<Member>| Some((it.clone(), it.standing().returning()?));
        if let Some((owner, ramp)) = self.owners.iter().find_map(returning) {
            (self.sources, self.ramp) = (self.owners_but(&owner).cloned().collect(), Some(ramp));
            self.newcomers.push(owner);
        }
    }

    /// Whether a copy of the item may be under way, or may soon be.
    pub fn is_moving(&self) -> bool {
        !self.newcomers.is_empty() || !self.former.is_empty()
    }

    pub fn is_newcomer(&self, owner: &Arc<Member>) -> bool {
        holds(&self.newcomers, owner)
    }

    pub fn warms(&self, owner: &Arc<Member>) -> bool {
        !self.sources.is_empty() && !holds(&self.sources, owner)
    }

    pub fn owners_but<'a>(&'a self, one: &'a Arc<Member>) -> impl Iterator<Item = &'a Arc<Member>> {
        self.owners.iter().filter(|owner| !Arc::ptr_eq(owner, one))
    }
}

/// Adds to `set` those of `members` that `others` lacks, and returns whether there are any.
fn add_missing(
    set: &mut Vec<Arc<Member>>,
    members: &[Arc<Member>],
    others: &[Arc<Member>],
) -> bool {
    let mut missing = members.iter().filter(|member| !holds(others, member)).peekable();
    let are_any = missing.peek().is_some();
    for member in missing {
        if !holds(set, member) {
            set.push(member.clone());
        }
    }
    are_any
}
