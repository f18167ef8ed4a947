//! `subscribe` and `changes`, by which a connection follows the change feed.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::client::Client;
use super::permits;
use crate::exchange::{Subscription, Task};
use crate::protocol::Admin;
use crate::protocol::feed::Prefixes;

/// The logs of all shards together. A tenant has its share, as of `-m`.
const LOG_BYTES: f64 = (4 << 20) as f64;
const SHARD_LOG_BYTES_MIN: usize = 16 << 10;

#[cold]
pub fn subscribe(client: &mut Client, arguments: &[u8]) {
    let line = open(client, arguments).map_or_else(|refusal| refusal, |()| "OK");
    client.reply(&[line.as_bytes(), b"\r\n"].concat());
}

fn open(client: &mut Client, arguments: &[u8]) -> Result<(), &'static str> {
    let (cache, space, shards) =
        (&client.shared.cache, client.connection.space, client.shared.cores());
    permits::check(Admin::Changes { wait_millis: 0 }, &cache.facts.config, space, false)?;
    if client.connection.is_datagram {
        return Err("CLIENT_ERROR subscribe needs a connection");
    }
    let log_bytes = (LOG_BYTES * cache.share_of(space)) as usize / shards;
    let prefixes = Prefixes::parse(arguments)?;
    client.connection.subscription = None;
    let subscription = Subscription::open(
        (space, &cache.subscribers[usize::from(space)]),
        prefixes,
        (shards, log_bytes.max(SHARD_LOG_BYTES_MIN)),
    );
    let subscription = Arc::new(subscription.ok_or("SERVER_ERROR too many subscribers")?);
    client.broadcast(space, &Task::Subscribe(subscription.clone()));
    client.connection.subscription = Some(subscription);
    Ok(())
}

/// One `changes` command. It asks all shards in rounds, until it has something to tell or its time is up.
pub struct Poll {
    subscription: Arc<Subscription>,
    wait_millis: u32,
    /// The server's millisecond, from the first step on.
    ends_at: Option<u64>,
    /// The space's news when the shards were last asked.
    news: Option<u64>,
    has_asked: bool,
    /// It asked after its time was up.
    is_last: bool,
}

/// When a [`Poll`] is to be taken further.
#[derive(PartialEq)]
pub enum Next {
    Never,
    WhenAnswered,
    AtBeat,
}

pub struct Moment {
    pub millis: u64,
    /// All of a core's subscribers ask together, so that changes go out in batches.
    pub is_beat: bool,
    pub has_room: bool,
}

impl Poll {
    pub fn new(subscription: Arc<Subscription>, wait_millis: u32) -> Self {
        let (ends_at, news, has_asked, is_last) = Default::default();
        Self { subscription, wait_millis, ends_at, news, has_asked, is_last }
    }

    /// The shards have answered all that the connection has asked.
    pub fn advance(&mut self, client: &mut Client, now: Moment, out: &mut Vec<u8>) -> Next {
        let subscription = &self.subscription;
        if client.connection.discards_output {
            return Next::Never;
        } else if self.has_asked && !subscription.is_behind() {
            if subscription.has_new_lines.swap(false, Relaxed) || self.is_last {
                out.extend_from_slice(b"END\r\n");
                return Next::Never;
            }
            self.has_asked = false;
        }
        let ends_at = *self.ends_at.get_or_insert(now.millis + u64::from(self.wait_millis));
        let is_over = now.millis >= ends_at || client.connection.input_ended;
        let news = Some(subscription.all.news.load(SeqCst));
        let is_due = self.has_asked || is_over || now.is_beat && news != self.news;
        if !is_due || !now.has_room {
            return Next::AtBeat;
        }
        let begins_answer = !std::mem::replace(&mut self.has_asked, true);
        if begins_answer {
            (self.news, self.is_last) = (news, is_over);
        }
        client.broadcast(subscription.space, &Task::Changes(subscription.clone(), begins_answer));
        Next::WhenAnswered
    }
}
