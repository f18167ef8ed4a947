//! Dropping a group of items from every node.

use futures_util::future::join_all;

use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::lifetime::check_tag;
use crate::client::limits::{KEY_BYTES_MAX, is_word};
use crate::client::pool::Pool;
use crate::client::wire::Command;

impl Client {
    /// Drops the items whose [stored key](Key::as_bytes) starts with `prefix`: 1 to 250 bytes
    /// without a space. A key that is stored by its hash keeps only its first 153 bytes to match.
    /// memcached refuses it.
    ///
    /// It fails if any node fails. A client that [follows a fleet](crate::client::Builder::follow_fleet)
    /// needs only one, since the fleet passes the flush on to those that are out of reach.
    pub async fn flush_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<(), Error> {
        let prefix = prefix.as_ref().to_vec();
        if prefix.len() > KEY_BYTES_MAX || !is_word(&prefix) {
            return Err(Error::invalid("a prefix has 1 to 250 bytes, and no space or line break"));
        }
        self.pool.flush("flush_prefix", &prefix).await
    }

    /// Like [`flush_prefix`](Self::flush_prefix), for the items that have
    /// [this tag](crate::client::Lifetime::with_tag).
    pub async fn flush_tag(&self, tag: &str) -> Result<(), Error> {
        check_tag(tag)?;
        self.pool.flush("flush_tag", tag.as_bytes()).await
    }
}

impl Pool {
    async fn flush(&self, command: &str, word: &[u8]) -> Result<(), Error> {
        let (members, lane) = (self.members(), Key::new(word));
        let is_fleet = self.settings.fleet_interval.is_some();
        let mut result = Ok(());
        for member in members.iter().filter(|_| is_fleet) {
            result = member.send(&lane, Command::flush(command, word, true)).await.map(drop);
            if result.is_ok() {
                break;
            }
        }
        // The second round catches an item that was copied between two nodes during the first.
        for _ in 0..1 + usize::from(self.is_handing_over()) {
            let mut flushes = Vec::new();
            for member in members.iter().chain(self.gutter()) {
                flushes.push(member.send(&lane, Command::flush(command, word, false)));
            }
            let answers = join_all(flushes).await.into_iter();
            let mut needed = answers.skip(if is_fleet { members.len() } else { 0 });
            result = result.and(needed.try_for_each(|answer| answer.map(drop)));
        }
        result
    }
}
