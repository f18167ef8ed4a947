//! Commands that hold up their connection until they are done.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::tasks::{DumpJob, Reports, Task};
use super::watch::Watch;
use super::{Answer, ConnectionId, Order, Worker};
use crate::protocol::{NODES_KEY, StatsPage, Voice};

pub enum Waiting {
    Stats {
        page: StatsPage,
        voice: Voice,
        reports: Reports,
        is_admin: bool,
    },
    Dump(Arc<DumpJob>),
    Watch(Watch),
    Control {
        answer: Answer,
        voice: Voice,
    },
    Fleet {
        answer: Answer,
        voice: Voice,
    },
    Nodes(Voice),
    /// A `get` of [`NODES_KEY`].
    NodesAsItem {
        with_cas: bool,
        last: bool,
    },
    ShutDown {
        is_graceful: bool,
    },
}

impl Worker {
    /// Takes the command a step further. All earlier ones of the connection have been answered.
    #[cold]
    pub(super) fn advance_waiting(&mut self, id: ConnectionId, waiting: Box<Waiting>) {
        let is_datagram = self.is_datagram(&self.connections[id.index()].origin);
        let connection = &mut self.connections[id.index()];
        let has_closed = connection.input_ended || connection.has_hung_up;
        let (has_room, is_gone) =
            (connection.has_output_room(self.holdings.is_tight), connection.discards_output);
        let space = connection.space;
        let out = &mut connection.output.get_or_insert_with(|| self.spare_outputs.take()).bytes;
        let mut needs_polling = false;
        let is_done = match &*waiting {
            Waiting::Stats { page, voice, reports, is_admin } => {
                let reports = reports.iter().filter_map(OnceLock::get).collect();
                self.shared.write_page(
                    (*page, *voice),
                    (space, *is_admin),
                    reports,
                    self.store.clock(),
                    out,
                );
                true
            }
            Waiting::Dump(job) => {
                let shard = job.shard.load(Relaxed) as usize;
                let is_done = is_gone
                    || shard == self.shared.mailboxes.len()
                    || job.items_left.load(Relaxed) == 0;
                if is_done {
                    out.extend_from_slice(job.dump.format.end());
                } else if has_room {
                    self.enqueue(shard, id).push_task(Task::Dump(job.clone()));
                }
                is_done
            }
            Waiting::Watch(watch) => {
                // Once a tick, or a busy server and a fast reader would keep the driver sending.
                if has_room && self.is_polling {
                    watch.take_lines(out, &mut self.store.tally);
                }
                connection.ignores_input |= is_gone || connection.input_ended;
                needs_polling = has_room;
                connection.ignores_input
            }
            Waiting::Control { answer, voice } => {
                let verdict = answer.get();
                out.extend(verdict.into_iter().flat_map(|verdict| match verdict {
                    Ok(()) => voice.answer(true, "OK"),
                    Err(cause) => voice.answer(false, &format!("SERVER_ERROR {cause}")),
                }));
                needs_polling = true;
                verdict.is_some()
            }
            Waiting::Fleet { answer, voice } => {
                // The flush reaches the log whether or not its connection waits.
                let may_leave =
                    (has_closed || is_gone) && !is_datagram && self.shared.has_room_for_flushes();
                let is_answered = answer.get().is_some() || may_leave;
                if is_answered {
                    out.extend(voice.answer(true, "OK"));
                }
                // A stop logs it in any case, and still runs the commands behind it.
                is_answered || self.is_draining
            }
            Waiting::Nodes(voice) => {
                let lists = self.shared.fleet.iter().map(|post| post.view().for_discovery());
                lists.for_each(|list| voice.nodes(out, &list));
                true
            }
            &Waiting::NodesAsItem { with_cas, last } => {
                for view in self.shared.fleet.iter().map(|post| post.view()) {
                    let (list, key) = (view.for_discovery(), NODES_KEY.escape_ascii());
                    let token = if with_cas { format!(" {}", view.version) } else { String::new() };
                    // Writing to a `Vec` cannot fail.
                    let _ = write!(out, "VALUE {key} 0 {}{token}\r\n{list}\r\n", list.len());
                }
                out.extend_from_slice(if last { b"END\r\n" } else { b"" });
                true
            }
            &Waiting::ShutDown { is_graceful } => {
                // Earlier replies go out first.
                let is_flushed = out.is_empty() && connection.sending_bytes == 0 || is_gone;
                connection.ignores_input = is_flushed
                    && self.shared.orders.try_send(Order::ShutDown { is_graceful }).is_ok();
                needs_polling = true;
                connection.ignores_input
            }
        };
        if !is_done {
            self.connections[id.index()].waiting = Some(waiting);
            if needs_polling && !self.polled.contains(&id) {
                self.polled.push(id);
            }
        }
    }

    /// Looks again at commands whose progress wakes nobody.
    pub(super) fn poll_waiting(&mut self) {
        self.is_polling = true;
        for id in std::mem::take(&mut self.polled) {
            self.settle(id);
        }
        self.is_polling = false;
    }
}
