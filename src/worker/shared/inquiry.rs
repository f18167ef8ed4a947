//! A question to every core, which each answers for its clients and for its shard. It takes no
//! place in the order of commands.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, OnceLock};

use crate::exchange::SpaceId;
use crate::protocol::StatsPage;
use crate::shard::Watcher;
use crate::stats::Report;
use crate::worker::connections::ConnectionId;

#[derive(Clone)]
pub enum Errand {
    Report(StatsPage),
    ResetStats,
    CountPrefixes(bool),
    Watch(Arc<Watcher>),
    /// The core only shows that it is there, and that its shard can be claimed.
    Ping,
}

pub enum Asker {
    /// With its core.
    Connection(usize, ConnectionId),
    Thread(SyncSender<()>),
}

pub struct Inquiry {
    pub errand: Errand,
    pub space: SpaceId,
    pub is_admin: bool,
    pub asker: Asker,
    /// By core.
    answers: Box<[OnceLock<Option<Box<Report>>>]>,
    unanswered: AtomicUsize,
}

impl Inquiry {
    pub fn new(
        errand: Errand,
        (space, is_admin): (SpaceId, bool),
        asker: Asker,
        cores: usize,
    ) -> Self {
        let answers = (0..cores).map(|_| OnceLock::new()).collect();
        Self { errand, space, is_admin, asker, answers, unanswered: cores.into() }
    }

    /// The one space that it concerns, if not all. Pages about keys and sizing concern one even
    /// for an admin.
    pub fn only_space(&self) -> Option<SpaceId> {
        use StatsPage::{Detail, HotKeys, MissCurve};
        let is_narrow = matches!(self.errand, Errand::Report(Detail | HotKeys | MissCurve));
        (is_narrow || !self.is_admin).then_some(self.space)
    }

    /// Returns whether that was the last answer.
    pub fn answer(&self, core: usize, report: Option<Report>) -> bool {
        let _ = self.answers[core].set(report.map(Box::new));
        self.unanswered.fetch_sub(1, SeqCst) == 1
    }

    pub fn is_answered(&self) -> bool {
        self.unanswered.load(SeqCst) == 0
    }

    pub fn silent_cores(&self) -> Vec<usize> {
        (0..self.answers.len()).filter(|&core| self.answers[core].get().is_none()).collect()
    }

    pub fn reports(&self) -> Vec<&Report> {
        self.answers.iter().filter_map(|answer| answer.get()?.as_deref()).collect()
    }
}
