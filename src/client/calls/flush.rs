//! Dropping a group of items from every node.

use futures_util::future::join_all;

use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::lifetime::check_tag;
use crate::client::limits::{KEY_BYTES_MAX, is_word};
use crate::client::standing::Flush;

impl Client {
    /// Drops the items whose [stored key](crate::client::Key::as_bytes) starts with `prefix`: 1 to 250
    /// bytes without a space. A key that is stored by its hash keeps only its first 153 bytes to match.
    /// memcached refuses it.
    ///
    /// It fails if any node fails. A client that [follows a fleet](crate::client::Builder::follow_fleet)
    /// needs only one, since the fleet passes the flush on to those that are out of reach.
    pub async fn flush_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<(), Error> {
        let prefix = prefix.as_ref().to_vec();
        if prefix.len() > KEY_BYTES_MAX || !is_word(&prefix) {
            return Err(Error::invalid("a prefix has 1 to 250 bytes, and no space or line break"));
        }
        self.flush(&Flush::Prefix(prefix), false).await
    }

    /// Like [`flush_prefix`](Self::flush_prefix), for the items that have
    /// [this tag](crate::client::Lifetime::with_tag).
    pub async fn flush_tag(&self, tag: &str) -> Result<(), Error> {
        check_tag(tag)?;
        self.flush(&Flush::Tag(tag.into()), false).await
    }

    /// Drops all items. It fails if any node fails.
    pub async fn flush_all(&self) -> Result<(), Error> {
        self.flush(&Flush::All, false).await
    }

    /// With `is_for_fleet`, it goes to the nodes' fleet even if this client does not follow that.
    pub(crate) async fn flush(&self, flush: &Flush, is_for_fleet: bool) -> Result<(), Error> {
        let (pool, members) = (&self.pool, self.pool.members());
        let can_travel = matches!(flush, Flush::Prefix(_) | Flush::Tag(_));
        let is_fleet = can_travel && pool.settings().follows_fleet();
        let listed = pool.plan.layout().nodes.len().min(members.len());
        let mut result = Ok(());
        for member in members[..listed].iter().filter(|_| is_fleet || is_for_fleet) {
            result = member.flush(flush, true).await;
            if result.is_ok() {
                break;
            }
        }
        // The second round catches an item that was copied between two nodes during the first.
        for _ in 0..1 + usize::from(pool.is_copying()) {
            let mut flushes = Vec::new();
            for member in members.iter().chain(pool.gutter()) {
                flushes.push(member.flush(flush, false));
            }
            let answers = join_all(flushes).await.into_iter();
            result = result.and(answers.skip(if is_fleet { listed } else { 0 }).collect());
        }
        pool.plan.near.iter().for_each(|near| near.forget_all());
        result
    }
}
