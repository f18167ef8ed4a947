//! Commands that hold up their connection until they are done.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::changes::{Moment, Next, Poll};
use super::client::Client;
use super::session::Await;
use crate::exchange::{DumpJob, Lane, Task};
use crate::protocol::time::Clock;
use crate::protocol::{NODES_KEY, Voice};
use crate::shard::Watch;
use crate::worker::connections::{ConnectionId, Hold};
use crate::worker::shared::{Answer, Asker, Errand, Inquiry, Order};

/// Of one core's connections at a time. Each core's report takes some 30 KiB.
const INQUIRIES_MAX: usize = 8;
/// Between two looks at the change feed for its subscribers.
const BEAT_MILLIS: u64 = 10;

pub enum Waiting {
    /// For every core to do an errand. The connection may `then` watch.
    Cores {
        errand: Errand,
        inquiry: Option<Arc<Inquiry>>,
        then: Option<Watch>,
    },
    Dump(Arc<DumpJob>),
    Watch(Watch),
    Changes(Poll),
    Control(Answer),
    Fleet(Answer),
    Position,
    Await(Await),
    Nodes,
    /// A `get` of [`NODES_KEY`].
    NodesAsItem {
        with_cas: bool,
        last: bool,
    },
    ShutDown {
        is_graceful: bool,
    },
}

impl Waiting {
    pub fn cores(errand: Errand) -> Self {
        Self::Cores { errand, inquiry: None, then: None }
    }
}

#[derive(Default)]
pub struct Waiters {
    commands: HashMap<ConnectionId, (Waiting, Voice)>,
    /// Connections that wait for something that wakes nobody.
    polled: Vec<ConnectionId>,
    /// A watcher takes its lines once a tick, or a fast one would keep the driver sending.
    pub is_polling: bool,
    /// Some subscriber waits for the next beat.
    has_listeners: bool,
    beat: u64,
    inquiries_out: usize,
    /// Connections whose inquiry has yet to go out.
    deferred: VecDeque<ConnectionId>,
    /// An inquiry has gone out, so the cores must be woken.
    pub has_asked: bool,
    /// The server is stopping, and answers nobody.
    pub is_draining: bool,
}

impl Waiters {
    pub fn hold(&mut self, client: &mut Client, waiting: Waiting, voice: Voice) {
        let is_watch = matches!(waiting, Waiting::Cores { then: Some(_), .. });
        client.connection.hold = if is_watch { Hold::Watch } else { Hold::Command };
        self.commands.insert(client.id, (waiting, voice));
    }

    pub fn hold_for_nodes(&mut self, client: &mut Client, with_cas: bool, last: bool) {
        self.hold(client, Waiting::NodesAsItem { with_cas, last }, Voice::Text { noreply: false });
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    #[inline]
    pub fn needs_polling(&self) -> bool {
        !self.polled.is_empty() || self.has_listeners
    }

    pub fn take_polled(&mut self, millis: u64) -> Vec<ConnectionId> {
        let mut polled = std::mem::take(&mut self.polled);
        let is_beat = std::mem::replace(&mut self.beat, millis / BEAT_MILLIS) != self.beat;
        if (is_beat || self.is_draining) && std::mem::take(&mut self.has_listeners) {
            let listeners = self.commands.iter().filter(|it| matches!(it.1.0, Waiting::Changes(_)));
            polled.extend(listeners.map(|(&id, _)| id));
        }
        polled
    }

    /// Whether there is a [`Self::next_deferred`].
    #[inline]
    pub fn can_inquire(&self) -> bool {
        !self.deferred.is_empty() && self.inquiries_out < INQUIRIES_MAX
    }

    pub fn next_deferred(&mut self) -> Option<ConnectionId> {
        self.can_inquire().then(|| self.deferred.pop_front()).flatten()
    }

    pub fn waiting_for_fleet(&self) -> Vec<ConnectionId> {
        let commands = self.commands.iter().filter(|(_, it)| matches!(it.0, Waiting::Fleet(_)));
        commands.map(|(&id, _)| id).collect()
    }

    /// Takes a command a step further. All earlier ones of its connection have been answered.
    #[cold]
    pub fn advance(&mut self, client: &mut Client, (clock, millis): (Clock, u64)) {
        let Some((mut waiting, voice)) = self.commands.remove(&client.id) else { return };
        let mut output =
            client.connection.output.take().unwrap_or_else(|| client.holdings.outputs.take());
        let has_room = client.connection.has_output_room(output.len(), client.holdings.is_tight());
        let is_flushed = output.is_empty()
            && client.connection.unsent_bytes() == 0
            && client.connection.late.is_none();
        let step = Step { voice, clock, millis, has_room, is_flushed };
        if self.step(client, &mut waiting, step, &mut output.bytes) {
            client.connection.hold = Hold::None;
        } else {
            self.commands.insert(client.id, (waiting, voice));
        }
        client.connection.output = Some(output);
    }

    /// Returns whether the command is done.
    fn step(
        &mut self,
        client: &mut Client,
        waiting: &mut Waiting,
        step: Step,
        out: &mut Vec<u8>,
    ) -> bool {
        let (shared, Step { voice, has_room, .. }) = (client.shared, step);
        let is_gone = client.connection.discards_output;
        match waiting {
            Waiting::Cores { errand, inquiry, then } => {
                if !self.inquire(client, (errand, inquiry), step, out) {
                    return false;
                }
                let Some(watch) = then.take() else { return true };
                *waiting = Waiting::Watch(watch);
                self.step(client, waiting, step, out)
            }
            Waiting::Dump(job) => {
                let shard = job.shard.load(Relaxed) as usize;
                let is_done =
                    is_gone || shard == shared.cores() || job.items_left.load(Relaxed) == 0;
                if is_done {
                    out.extend_from_slice(job.dump.format.end());
                } else if has_room {
                    let lane = Lane::new(client.connection.space, shard);
                    client.enqueue(lane).push_task(Task::Dump(job.clone()));
                }
                is_done
            }
            Waiting::Watch(watch) => {
                if has_room && self.is_polling {
                    watch.take_lines(out, &mut client.meters.open(0).counters);
                }
                client.connection.ignores_input |= is_gone || client.connection.input_ended;
                self.poll_unless(client.connection.ignores_input || !has_room, client.id);
                client.connection.ignores_input
            }
            Waiting::Changes(poll) => {
                let now = Moment { millis: step.millis, is_beat: self.is_polling, has_room };
                let next = poll.advance(client, now, out);
                self.has_listeners |= next == Next::AtBeat;
                next == Next::Never
            }
            Waiting::Control(answer) => {
                out.extend(answer.get().into_iter().flat_map(|verdict| match verdict {
                    Ok(()) => voice.answer(true, "OK"),
                    Err(cause) => voice.answer(false, &format!("SERVER_ERROR {cause}")),
                }));
                self.poll_unless(answer.get().is_some() || self.is_draining, client.id)
            }
            Waiting::Fleet(answer) => {
                let connection = &client.connection;
                // The flush reaches the log whether or not its connection waits.
                let may_leave = (connection.input_ended || connection.has_hung_up || is_gone)
                    && !connection.is_datagram
                    && shared.fleet.as_ref().is_some_and(|post| post.has_room());
                let is_answered = answer.get().is_some() || may_leave;
                if is_answered {
                    out.extend(voice.answer(true, "OK"));
                }
                // A stop logs it in any case, and still runs the commands behind it.
                is_answered || self.is_draining
            }
            Waiting::Position => {
                if let Some(post) = &shared.regions {
                    out.extend(
                        voice.answer(true, &format!("POSITION {}", post.position(step.millis))),
                    );
                }
                true
            }
            Waiting::Await(it) => {
                let must_end = is_gone || self.is_draining;
                let line = shared
                    .regions
                    .as_ref()
                    .and_then(|post| it.advance(post, step.millis, must_end));
                out.extend(line.into_iter().flat_map(|line| voice.answer(true, line)));
                self.poll_unless(line.is_some(), client.id)
            }
            Waiting::Nodes => {
                shared.fleet.iter().for_each(|post| voice.nodes(out, &post.view().for_discovery()));
                true
            }
            &mut Waiting::NodesAsItem { with_cas, last } => {
                for view in shared.fleet.iter().map(|post| post.view()) {
                    let (list, key) = (view.for_discovery(), NODES_KEY.escape_ascii());
                    let token = if with_cas { format!(" {}", view.version) } else { String::new() };
                    // Writing to a `Vec` cannot fail.
                    let _ = write!(out, "VALUE {key} 0 {}{token}\r\n{list}\r\n", list.len());
                }
                out.extend_from_slice(if last { b"END\r\n" } else { b"" });
                true
            }
            &mut Waiting::ShutDown { is_graceful } => {
                // Earlier replies go out first.
                client.connection.ignores_input = self.is_draining
                    || (step.is_flushed || is_gone)
                        && shared.orders.try_send(Order::ShutDown { is_graceful }).is_ok();
                self.poll_unless(client.connection.ignores_input, client.id)
            }
        }
    }

    /// Returns whether all cores have done the errand.
    fn inquire(
        &mut self,
        client: &Client,
        (errand, inquiry): (&Errand, &mut Option<Arc<Inquiry>>),
        Step { voice, clock, .. }: Step,
        out: &mut Vec<u8>,
    ) -> bool {
        let Some(inquiry) = inquiry else {
            if client.connection.discards_output && matches!(errand, Errand::Report(_)) {
                return true;
            } else if self.inquiries_out < INQUIRIES_MAX {
                let (asker, cores) =
                    (Asker::Connection(client.core, client.id), client.shared.cores());
                let rights = (client.connection.space, client.is_admin());
                let asked =
                    inquiry.insert(Inquiry::new(errand.clone(), rights, asker, cores).into());
                client.shared.ask_cores(asked);
                (self.inquiries_out, self.has_asked) = (self.inquiries_out + 1, true);
            } else if !self.deferred.contains(&client.id) {
                self.deferred.push_back(client.id);
            }
            return false;
        };
        if !inquiry.is_answered() {
            return false;
        }
        self.inquiries_out -= 1;
        match *errand {
            Errand::Report(page) => client.shared.write_page((page, voice), inquiry, clock, out),
            Errand::ResetStats => out.extend(voice.answer(true, "RESET")),
            _ => out.extend(voice.answer(true, "OK")),
        }
        true
    }

    fn poll_unless(&mut self, is_done: bool, id: ConnectionId) -> bool {
        if !is_done && !self.polled.contains(&id) {
            self.polled.push(id);
        }
        is_done
    }
}

#[derive(Clone, Copy)]
struct Step {
    voice: Voice,
    clock: Clock,
    millis: u64,
    /// For more output.
    has_room: bool,
    /// All earlier output has been sent.
    is_flushed: bool,
}
