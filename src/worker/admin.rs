//! Commands about the whole server, on the core that received them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::tasks::{DumpJob, Task};
use super::tenants::SpaceId;
use super::waiting::Waiting;
use super::watch::Watcher;
use super::{Answer, ConnectionId, Order, Worker};
use crate::protocol::{Admin, DumpFormat, StatsPage, Voice, watch};
use crate::stats::Counter;

/// A line to send now, or `None` if the answer comes later.
type Verdict = Result<Option<&'static str>, &'static str>;

const OK: Verdict = Ok(Some("OK"));
const CONTROL_BUSY: &str = "SERVER_ERROR busy, try again";
const NO_FLEET: &str = "CLIENT_ERROR this server is in no cluster";

impl Worker {
    #[cold]
    pub(super) fn administer(&mut self, id: ConnectionId, command: Admin, voice: Voice) {
        match command {
            Admin::FlushAll(_) => self.tally_of(id).bump(Counter::CmdFlush),
            Admin::Invalidate(it) | Admin::InvalidateFleet(it) if it.prefix_bytes == 0 => {
                self.tally_of(id).bump(Counter::CmdFlushTag)
            }
            Admin::Invalidate(_) | Admin::InvalidateFleet(_) => {
                self.tally_of(id).bump(Counter::CmdFlushPrefix)
            }
            _ => {}
        }
        let space = self.connections[id.index()].space;
        let permitted = self.permit_tenant(space, command).and_then(|()| self.permit(command));
        match permitted.and_then(|()| self.carry_out(id, command, voice)) {
            Ok(None) => {}
            Ok(Some(line)) => self.reply(id, &voice.answer(true, line)),
            Err(line) => self.reply(id, &voice.answer(false, line)),
        }
    }

    /// No arm is a wildcard, so a new command has to be put on one side.
    fn permit_tenant(&self, space: SpaceId, command: Admin) -> Result<(), &'static str> {
        use StatsPage::*;
        let is_server_wide = match command {
            Admin::Watch(kinds) if kinds & watch::CONNECTIONS != 0 && space != 0 => {
                return Err("CLIENT_ERROR connevents cannot be watched by a tenant");
            }
            Admin::Stats(Settings | Connections | Tenants)
            | Admin::Verbosity(_)
            | Admin::LimitMemory { .. }
            | Admin::ShutDown { .. }
            | Admin::RefreshCertificates => true,
            Admin::Stats(
                General | Slabs | Items | Sizes | Shards | Detail | Latency | HotKeys | MissCurve
                | Cluster,
            )
            | Admin::FlushAll(_)
            | Admin::Invalidate(_)
            | Admin::InvalidateFleet(_)
            | Admin::ListNodes
            | Admin::ResetStats
            | Admin::Detail(_)
            | Admin::Dump(_)
            | Admin::Watch(_) => false,
        };
        if is_server_wide && !self.is_admin(space) {
            Err("CLIENT_ERROR this command needs an admin")
        } else {
            Ok(())
        }
    }

    fn permit(&self, command: Admin) -> Result<(), &'static str> {
        let config = &self.shared.facts.config;
        let (is_allowed, refusal) = match command {
            Admin::FlushAll(_) => (config.allows_flush, "CLIENT_ERROR flush_all not allowed"),
            Admin::Invalidate(_) | Admin::InvalidateFleet(_) => {
                (config.allows_flush, "CLIENT_ERROR flush_prefix and flush_tag not allowed")
            }
            Admin::Stats(StatsPage::HotKeys) => {
                (config.allows_dumps, "CLIENT_ERROR stats hotkeys not allowed")
            }
            Admin::LimitMemory { .. } => (
                config.tenants.is_none(),
                "MEMLIMIT_ADJUST_FAILED the tenants file divides the memory",
            ),
            Admin::Watch(_) => (config.allows_watch, "CLIENT_ERROR watch commands not allowed"),
            Admin::ShutDown { .. } => {
                (config.allows_shutdown, "SERVER_ERROR: shutdown not enabled")
            }
            Admin::Detail(_) | Admin::Stats(StatsPage::Detail) => {
                (config.allows_dumps, "CLIENT_ERROR stats detail not allowed")
            }
            Admin::Dump(dump) => (
                config.allows_dumps,
                match dump.format {
                    DumpFormat::Items => "CLIENT_ERROR stats cachedump not allowed",
                    DumpFormat::Metadata => "ERROR metadump not allowed",
                    DumpFormat::Requests => "ERROR key dump not allowed",
                },
            ),
            _ => return Ok(()),
        };
        if is_allowed { Ok(()) } else { Err(refusal) }
    }

    fn carry_out(&mut self, id: ConnectionId, command: Admin, voice: Voice) -> Verdict {
        let space = self.connections[id.index()].space;
        let is_admin = self.is_admin(space);
        let waiting = match command {
            Admin::FlushAll(when) => {
                return self.flush(id, &Task::Flush { when, is_admin }, is_admin);
            }
            Admin::Invalidate(it) => return self.flush(id, &Task::Invalidate(it), space == 0),
            Admin::InvalidateFleet(it) => {
                let answer =
                    self.shared.send_to_fleet((self.core, id), space, it).ok_or(NO_FLEET)?;
                self.flush(id, &Task::Invalidate(it), space == 0)?;
                Waiting::Fleet { answer, voice }
            }
            // As memcached, so that a discovery client can tell that there is no list.
            Admin::ListNodes if self.shared.fleet.is_none() => return Err("ERROR"),
            Admin::ListNodes => Waiting::Nodes(voice),
            Admin::ResetStats => {
                return self.broadcast(id, &Task::ResetStats { is_admin }).and(Ok(Some("RESET")));
            }
            Admin::LimitMemory { mebibytes } => return self.limit_memory(id, mebibytes),
            Admin::Verbosity(level) => {
                self.shared.facts.set_verbosity(level);
                return OK;
            }
            Admin::Detail(is_on) => {
                if space == 0 {
                    self.shared.facts.counts_prefixes.store(is_on, Relaxed);
                }
                return self.broadcast(id, &Task::CountPrefixes(is_on));
            }
            Admin::Stats(page) => {
                let reports = self.shared.mailboxes.iter().map(|_| OnceLock::new()).collect();
                self.broadcast(
                    id,
                    &Task::Report { page, reports: Arc::clone(&reports), is_admin },
                )?;
                Waiting::Stats { page, voice, reports, is_admin }
            }
            Admin::Dump(dump) => Waiting::Dump(Arc::new(DumpJob::new(dump))),
            Admin::Watch(_) if self.is_datagram(&self.connections[id.index()].origin) => {
                return Err("CLIENT_ERROR watch needs a connection");
            }
            Admin::Watch(kinds) => {
                let watch = Watcher::open(kinds, &self.shared.watchers);
                let watch = watch.ok_or("WATCHER_TOO_MANY log watcher limit reached")?;
                self.broadcast(id, &Task::Watch(watch.watcher()))?;
                self.reply(id, b"OK\r\n");
                Waiting::Watch(watch)
            }
            Admin::ShutDown { is_well_formed: false, .. } => {
                return Err("CLIENT_ERROR invalid shutdown mode");
            }
            Admin::ShutDown { is_graceful, .. } => Waiting::ShutDown { is_graceful },
            Admin::RefreshCertificates => {
                let answer = Answer::default();
                let order = Order::RefreshCertificates(answer.clone());
                self.shared.orders.try_send(order).map_err(|_| CONTROL_BUSY)?;
                Waiting::Control { answer, voice }
            }
        };
        self.connections[id.index()].waiting = Some(Box::new(waiting));
        Ok(None)
    }

    fn limit_memory(&mut self, id: ConnectionId, mebibytes: u32) -> Verdict {
        let bytes = (mebibytes as usize) << 20;
        let config = &self.shared.facts.config;
        let is_usable = bytes / 2 >= config.item_bytes_max && bytes / config.threads >= 64 << 10;
        match mebibytes {
            ..8 => Err("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m"),
            1_000_000_001.. => Err("MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes"),
            _ if is_usable && self.shared.pool.set_limit(bytes) => self.broadcast(id, &Task::Nudge),
            _ => Err("MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust"),
        }
    }

    fn flush(&mut self, id: ConnectionId, task: &Task, reaches_copies: bool) -> Verdict {
        for shard in (0..self.shared.mailboxes.len()).filter(|_| reaches_copies) {
            self.start_hot_write(super::hot::FLUSH, shard);
        }
        self.broadcast(id, task)
    }

    fn broadcast(&mut self, id: ConnectionId, task: &Task) -> Verdict {
        for shard in 0..self.shared.mailboxes.len() {
            self.enqueue(shard, id).push_task(task.clone());
        }
        OK
    }

    #[cold]
    pub(super) fn log_in(&mut self, id: ConnectionId, user: &[u8], password: &[u8], voice: Voice) {
        let passwords = self.shared.passwords();
        let file = match voice {
            Voice::Text { .. } => &passwords.text,
            Voice::Binary(_) => &passwords.sasl,
        };
        let is_known = !user.is_empty()
            && file.as_ref().is_some_and(|known| known.credentials.accept(user, password));
        let space = self.shared.tenants.log_in(user, password).unwrap_or(is_known.then_some(0));
        let is_accepted = self.set_space(id, space);
        self.store.tally.bump(Counter::AuthCmds);
        self.store.tally.add(Counter::AuthErrors, (!is_accepted).into());
        let line = if is_accepted { "STORED" } else { "CLIENT_ERROR authentication failure" };
        self.reply(id, &voice.answer(is_accepted, line));
    }
}
