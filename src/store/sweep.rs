//! The sweep says when to look for expired and flushed items that nobody asks for.
//!
//! Each page has a due time, no later than the first deadline on it. A pass walks the due times
//! and opens only the pages that are due, a few at a time.

use super::arena::PageId;
use super::item::{EXPIRED_SECS_MAX, SWEEP_INTERVAL_SECS};
use crate::protocol::time::Deadline;

/// Due times read in one step.
pub const STRIDE_PAGES: usize = 1024;
const NEVER: u32 = u32::MAX;

pub struct Sweep {
    due: Vec<u32>,
    /// The first due time outside the pass under way.
    next_due: u32,
    pass: Option<Pass>,
}

struct Pass {
    next_page: usize,
    due_since: u32,
    /// After a flush.
    every_page: bool,
}

impl Default for Sweep {
    fn default() -> Self {
        Self { due: Vec::new(), next_due: NEVER, pass: None }
    }
}

impl Sweep {
    #[inline]
    pub fn schedule(&mut self, page: PageId, deadline: Deadline, now: u32) {
        let due = deadline.0.min(now + SWEEP_INTERVAL_SECS);
        if self.due.len() <= page as usize {
            self.due.resize(page as usize + 1, NEVER);
        }
        let page_due = &mut self.due[page as usize];
        if due < *page_due {
            *page_due = due;
            self.next_due = self.next_due.min(due);
        }
    }

    /// Items from page `from` now live on page `to`.
    pub fn inherit(&mut self, from: PageId, to: PageId, now: u32) {
        let was_flushed = self.pass.as_ref().is_some_and(|pass| pass.every_page);
        let due = if was_flushed { now } else { self.due[from as usize] };
        self.schedule(to, Deadline(due), now);
    }

    pub fn restart(&mut self, now: u32) {
        self.next_due = NEVER;
        self.pass = Some(Pass { next_page: 0, due_since: now, every_page: true });
    }

    /// When the sweep next has work, in server seconds.
    #[inline]
    pub fn due_at(&self) -> u32 {
        self.pass.as_ref().map_or(self.next_due, |pass| pass.due_since.min(self.next_due))
    }

    /// After the process was frozen for weeks, an expired item could be read as live.
    #[inline]
    pub fn is_too_late(&self, now: u32) -> bool {
        now.saturating_sub(self.due_at()) >= EXPIRED_SECS_MAX
    }

    pub fn next_page(&mut self, now: u32) -> Option<PageId> {
        let pass = self.pass.get_or_insert_with(|| {
            let due_since = std::mem::replace(&mut self.next_due, NEVER);
            Pass { next_page: 0, due_since, every_page: false }
        });
        for due in self.due.iter_mut().skip(pass.next_page).take(STRIDE_PAGES) {
            pass.next_page += 1;
            if *due <= now || pass.every_page {
                *due = NEVER;
                return Some(pass.next_page as PageId - 1);
            }
            self.next_due = self.next_due.min(*due);
        }
        if pass.next_page >= self.due.len() {
            self.pass = None;
        }
        None
    }
}
