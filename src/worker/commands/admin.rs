//! Commands about the whole server, on the core that received them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::changes::Poll;
use super::client::Client;
use super::permits;
use super::session::{Await, NO_REGION};
use super::waiting::{Waiters, Waiting};
use crate::exchange::{DumpJob, Task};
use crate::protocol::{Admin, Voice};
use crate::shard::Watcher;
use crate::stats::Counter;
use crate::worker::shared::{Answer, Errand, Order};

/// What the command waits for, unless it has succeeded. An error is the line to answer.
type Verdict = Result<Option<Waiting>, &'static str>;

const CONTROL_BUSY: &str = "SERVER_ERROR busy, try again";
const NO_FLEET: &str = "CLIENT_ERROR this server is in no cluster";

#[cold]
pub fn administer(client: &mut Client, waiters: &mut Waiters, command: Admin, voice: Voice) {
    let counter = match command {
        Admin::FlushAll(_) => Some(Counter::CmdFlush),
        Admin::Invalidate(it) | Admin::InvalidateFleet(it) if it.prefix_bytes == 0 => {
            Some(Counter::CmdFlushTag)
        }
        Admin::Invalidate(_) | Admin::InvalidateFleet(_) => Some(Counter::CmdFlushPrefix),
        _ => None,
    };
    let space = client.connection.space;
    counter.into_iter().for_each(|counter| client.meters.add(space, counter, 1));
    let permitted = permits::check(command, &client.shared.facts.config, space, client.is_admin());
    match permitted.and_then(|()| carry_out(client, command)) {
        Ok(Some(waiting)) => waiters.hold(client, waiting, voice),
        Ok(None) => client.reply(&voice.answer(true, "OK")),
        Err(line) => client.reply(&voice.answer(false, line)),
    }
}

#[cold]
pub fn await_token(client: &mut Client, waiters: &mut Waiters, arguments: &[u8]) {
    let voice = Voice::Text { noreply: false };
    match Await::parse(client, arguments) {
        Ok(it) => waiters.hold(client, Waiting::Await(it), voice),
        Err(line) => client.reply(&voice.answer(false, line)),
    }
}

fn carry_out(client: &mut Client, command: Admin) -> Verdict {
    let (shared, space) = (client.shared, client.connection.space);
    Ok(match command {
        Admin::FlushAll(when) => {
            let all = 0..shared.cache.tenants.spaces();
            let spaces = if client.is_admin() { all } else { space..space + 1 };
            spaces.for_each(|space| client.broadcast(space, &Task::Flush(when)));
            None
        }
        Admin::Invalidate(it) => {
            client.broadcast(space, &Task::Invalidate(it));
            None
        }
        Admin::InvalidateFleet(it) => {
            let post = shared.fleet.as_ref().ok_or(NO_FLEET)?;
            client.broadcast(space, &Task::Invalidate(it));
            Some(Waiting::Fleet(post.send((client.core, client.id), space, it)))
        }
        // As memcached, so that a discovery client can tell that there is no list.
        Admin::ListNodes if shared.fleet.is_none() => return Err("ERROR"),
        Admin::ListNodes => Some(Waiting::Nodes),
        Admin::Position if shared.regions.is_none() => return Err(NO_REGION),
        Admin::Position => Some(Waiting::Position),
        Admin::ResetStats => Some(Waiting::cores(Errand::ResetStats)),
        Admin::LimitMemory { mebibytes } => return limit_memory(client, mebibytes),
        Admin::Verbosity(level) => {
            shared.facts.set_verbosity(level);
            None
        }
        Admin::TuneFlash(setting) => match (setting, &shared.cache.flash) {
            (Ok((knob, value)), Some(device)) => {
                device.turn(knob, value);
                shared.call_shards();
                Some(Waiting::cores(Errand::Ping))
            }
            _ => {
                let name = setting.map_or_else(|name| name, |(knob, _)| knob.name());
                log::info!("ignoring `extstore {name}`: there is no such setting to change");
                None
            }
        },
        Admin::Detail(is_on) => {
            if space == 0 {
                shared.facts.counts_prefixes.store(is_on, Relaxed);
            }
            Some(Waiting::cores(Errand::CountPrefixes(is_on)))
        }
        Admin::Stats(page) => Some(Waiting::cores(Errand::Report(page))),
        Admin::Dump(dump) => Some(Waiting::Dump(Arc::new(DumpJob::new(dump)))),
        Admin::Watch(_) if client.connection.is_datagram => {
            return Err("CLIENT_ERROR watch needs a connection");
        }
        Admin::Watch(kinds) => {
            let watch = Watcher::open(kinds, &shared.watchers);
            let watch = watch.ok_or("WATCHER_TOO_MANY log watcher limit reached")?;
            Some(Waiting::Cores {
                errand: Errand::Watch(watch.watcher()),
                inquiry: None,
                then: Some(watch),
            })
        }
        Admin::Changes { wait_millis } => {
            let subscription = client.connection.subscription.clone();
            let subscription = subscription.ok_or("CLIENT_ERROR subscribe first")?;
            Some(Waiting::Changes(Poll::new(subscription, wait_millis)))
        }
        Admin::ShutDown { is_well_formed: false, .. } => {
            return Err("CLIENT_ERROR invalid shutdown mode");
        }
        Admin::ShutDown { is_graceful, .. } => Some(Waiting::ShutDown { is_graceful }),
        Admin::RefreshCertificates => {
            let answer = Answer::default();
            let order = Order::RefreshCertificates(answer.clone());
            shared.orders.try_send(order).map_err(|_| CONTROL_BUSY)?;
            Some(Waiting::Control(answer))
        }
    })
}

fn limit_memory(Client { shared, .. }: &Client, mebibytes: u32) -> Verdict {
    let (bytes, config) = ((mebibytes as usize) << 20, &shared.facts.config);
    let is_usable = bytes / 2 >= config.item_bytes_max && bytes / config.threads >= 64 << 10;
    match mebibytes {
        ..8 => Err("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m"),
        1_000_000_001.. => Err("MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes"),
        _ if is_usable && shared.cache.pool(0).set_limit(bytes) => {
            shared.call_shards();
            Ok(Some(Waiting::cores(Errand::Ping)))
        }
        _ => Err("MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust"),
    }
}
