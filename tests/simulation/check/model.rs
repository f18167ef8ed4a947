//! What one operation may do to one key. A new command needs a rule here and nothing in the search.

use corecache::internal::protocol::{TAGS_MAX, item_fits};

use crate::history::{Action, Mode, Op, Outcome, Tags, Ttl};
use crate::scenario::{ITEM_BYTES_MAX, Key, Scenario};
use crate::time::Time;
use crate::value::Content;

#[derive(Debug, Clone, Copy, PartialEq, Hash)]
pub struct Item {
    pub content: Content,
    tags: Tags,
    /// The earliest and the latest second at which it dies, since a write takes some time.
    deadline: (u32, u32),
}

pub type State = Option<Item>;

pub struct Model<'a> {
    pub key: &'a Key,
    pub time: &'a Time,
    pub scenario: &'a Scenario,
}

impl Model<'_> {
    /// Passes on each state that `op` can leave behind with its known outcome, likeliest first.
    pub fn successors(&self, state: State, op: &Op, mut take: impl FnMut(State)) {
        let may_live = state.is_some_and(|item| op.started().secs < item.deadline.1);
        let may_be_gone = state
            .is_none_or(|item| self.scenario.may_forget() || item.deadline.0 <= op.ended().secs);
        for (is_possible, before) in [(may_live, state), (may_be_gone, None)] {
            if is_possible {
                let (outcome, after) = self.apply(before, op);
                if fits(op, outcome) {
                    take(after);
                }
            }
        }
        // The read took effect, but its value was lost. The item is forgotten only a little later.
        let is_read = matches!(op.action, Action::Get | Action::GetAndTouch(_));
        if self.scenario.has_lossy_flash()
            && may_live
            && is_read
            && op.outcome == Some(Outcome::Failed)
        {
            take(self.apply(state, op).1);
        }
        if self.scenario.has_pressure && fits(op, Outcome::OutOfMemory) {
            match op.action {
                Action::Put(Mode::Set, ..) => take(None),
                Action::Put(..) | Action::Incr(_) => take(state),
                _ => {}
            }
        }
    }

    fn apply(&self, state: State, op: &Op) -> (Outcome, State) {
        let fresh = |content, ttl| {
            (Outcome::Done, Some(Item { content, tags: op.tags, deadline: self.deadline(ttl, op) }))
        };
        let touched = |item, ttl| Some(Item { deadline: self.deadline(ttl, op), ..item });
        match (op.action, state) {
            (Action::Flush(scope), _) => (Outcome::Done, state.filter(|it| !scope.covers(it.tags))),
            (Action::Put(Mode::Set, content, ttl), _)
            | (Action::Put(Mode::Add, content, ttl), None)
            | (Action::Put(Mode::Replace, content, ttl), Some(_)) => fresh(content, ttl),
            (_, None) | (Action::Put(Mode::Add, ..), _) => (Outcome::Failed, state),
            (Action::Get, Some(item)) => (Outcome::Value(item.content), state),
            (Action::GetAndTouch(ttl), Some(item)) => {
                (Outcome::Value(item.content), touched(item, ttl))
            }
            (Action::Touch(ttl), Some(item)) => (Outcome::Done, touched(item, ttl)),
            (Action::Delete, Some(_)) => (Outcome::Done, None),
            (Action::Put(Mode::Cas { hash, .. }, content, ttl), Some(item)) => {
                if item.content.hash == hash {
                    fresh(content, ttl)
                } else {
                    (Outcome::CasMismatch, state)
                }
            }
            (Action::Put(Mode::Append, back, _), Some(item)) => {
                self.extend(item, item.content.followed_by(back), op.tags)
            }
            (Action::Put(Mode::Prepend, mut front, _), Some(item)) => {
                front.flags = item.content.flags;
                self.extend(item, front.followed_by(item.content), op.tags)
            }
            (Action::Incr(delta), Some(item)) => {
                let content = Content::counter(item.content.hash + delta);
                (Outcome::Value(content), Some(Item { content, ..item }))
            }
        }
    }

    fn extend(&self, item: Item, content: Content, more_tags: Tags) -> (Outcome, State) {
        let tags = item.tags | more_tags;
        match item_fits(self.key.name.len(), content.bytes as usize, content.flags, ITEM_BYTES_MAX)
            && tags.count_ones() as usize <= TAGS_MAX
        {
            true => (Outcome::Done, Some(Item { content, tags, ..item })),
            false => (Outcome::Failed, Some(item)),
        }
    }

    /// Only a Unix time depends on the wall clock.
    fn deadline(&self, ttl: Ttl, op: &Op) -> (u32, u32) {
        let (first, last) = (op.started().secs, op.ended().secs);
        match ttl {
            Ttl::Never => (u32::MAX, u32::MAX),
            Ttl::Secs(secs) => (first + secs, last + secs),
            Ttl::Unix(unix) => (first..=last)
                .map(|secs| secs + unix.saturating_sub(self.time.clock_at(secs).unix_secs))
                .fold((u32::MAX, 0), |(min, max), at| (min.min(at), max.max(at))),
        }
    }
}

fn fits(op: &Op, outcome: Outcome) -> bool {
    match (op.outcome, op.action, outcome) {
        // A quiet increment hides its number.
        (None, ..) | (Some(Outcome::Done), Action::Incr(_), Outcome::Value(_)) => true,
        (Some(known), ..) => known == outcome,
    }
}

/// Whether the known outcome shows that `op` wrote nothing.
pub fn is_read(op: &Op) -> bool {
    match op.action {
        Action::Get => true,
        Action::GetAndTouch(_) => false,
        _ => matches!(op.outcome, Some(Outcome::Failed | Outcome::CasMismatch)),
    }
}

/// The hash of the content that `op` is known to have found.
pub fn found(op: &Op) -> Option<u64> {
    match (op.action, op.outcome?) {
        (Action::Incr(delta), Outcome::Value(content)) => Some(content.hash.wrapping_sub(delta)),
        (_, Outcome::Value(content)) => Some(content.hash),
        (Action::Put(Mode::Cas { hash, .. }, ..), Outcome::Done) => Some(hash),
        _ => None,
    }
}
