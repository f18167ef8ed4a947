//! Loans of values. A large value is sent straight from the arena, by any core, so its item
//! must stay put and unchanged until the send is done.

use std::sync::Arc;

use foldhash::HashMap;

use super::arena::Slot;
use super::memory::Span;

/// One loan. It must come back through `Items::unpin`.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Pin(pub(super) Slot);

/// Part of a value on loan.
#[derive(Clone)]
pub enum Lent {
    One(Span),
    /// Loans share the list, or many reads of one large value would each hold kilobytes.
    All(Arc<[Span]>),
}

impl Lent {
    #[inline]
    pub fn spans(&self) -> &[Span] {
        match self {
            Self::One(span) => std::slice::from_ref(span),
            Self::All(spans) => spans,
        }
    }
}

#[derive(Default)]
pub struct Pins(HashMap<Slot, Loans>);

#[derive(Default)]
struct Loans {
    count: u32,
    /// The item is not in the index, and only the loans keep it.
    orphaned: bool,
    /// The pieces of a long chain, once it is lent twice.
    spans: Option<Arc<[Span]>>,
}

impl Pins {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// True for the item's first loan.
    pub fn add(&mut self, slot: Slot) -> bool {
        let loans = self.0.entry(slot).or_default();
        loans.count += 1;
        loans.count == 1
    }

    /// After the item's last loan, returns whether it was an orphan.
    pub fn release(&mut self, slot: Slot) -> Option<bool> {
        let loans = self.0.get_mut(&slot).expect("a pin is returned once");
        loans.count -= 1;
        if loans.count > 0 {
            return None;
        }
        let orphaned = loans.orphaned;
        self.0.remove(&slot);
        Some(orphaned)
    }

    /// Where the loans of an item keep their shared list, if it is on loan.
    pub fn shared_spans(&mut self, slot: Slot) -> Option<&mut Option<Arc<[Span]>>> {
        self.0.get_mut(&slot).map(|loans| &mut loans.spans)
    }

    pub fn orphan(&mut self, slot: Slot) {
        self.0.entry(slot).or_default().orphaned = true;
    }

    /// A reserved item has entered the index.
    pub fn adopt(&mut self, slot: Slot) {
        self.0.entry(slot).or_default().orphaned = false;
    }

    pub fn is_orphan(&self, slot: Slot) -> bool {
        self.0.get(&slot).is_some_and(|loans| loans.orphaned)
    }
}
