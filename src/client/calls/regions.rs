//! Reads that do not go back in time when a user comes to another region.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::error::{Error, quoted};
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::member::Member;
use crate::client::session::Session;
use crate::client::value::Decode;
use crate::client::wire::{Command, Verb};

/// A node that waited itself would hold up all calls that share the connection.
const PAUSE: Duration = Duration::from_millis(4);

impl Client {
    /// Adds to `session` all writes that the node of `key` has answered so far. Call it after a write
    /// to a key that is replicated between regions.
    pub async fn mark(&self, session: &mut Session, key: impl Into<Key>) -> Result<(), Error> {
        let key = key.into();
        let line = ask(&self.first_owner(&key)?, &key, "position").await?;
        session.merge(line.strip_prefix("POSITION ").unwrap_or(&line).parse()?);
        Ok(())
    }

    /// Like [`get`](Self::get), but never returns a value from before the writes in `session`. If those
    /// have not reached the key's node within `patience`, it is a miss. Either way, later writes of the
    /// key win over them.
    pub async fn get_after<T: Decode>(
        &self,
        session: &Session,
        key: impl Into<Key>,
        patience: Duration,
    ) -> Result<Option<T>, Error> {
        let (key, started) = (key.into(), Instant::now());
        let (owner, request) = (self.first_owner(&key)?, format!("await {session} 0"));
        while !session.is_empty() && ask(&owner, &key, &request).await? != "OK" {
            let Some(left) = patience.checked_sub(started.elapsed()) else { return Ok(None) };
            tokio::time::sleep(left.min(PAUSE)).await;
        }
        // No near copy, replica or earlier owner has been asked how far it is.
        owner.fetch(&key).await?.map_or(Ok(None), |item| self.pool.decode(&key, item.value))
    }

    fn first_owner(&self, key: &Key) -> Result<Arc<Member>, Error> {
        let owner = self.pool.route(key)?.owners.into_iter().next();
        owner.ok_or_else(|| Error::unavailable("the key has no node"))
    }
}

async fn ask(member: &Arc<Member>, key: &Key, request: &str) -> Result<String, Error> {
    let reply = member.send(key, Command::new(Verb::Any, format!("{request}\r\n").into())).await?;
    match reply.is_done() {
        true => Ok(String::from_utf8_lossy(reply.line()).into()),
        false => Err(Error::refused(format!("the server answered \"{}\"", quoted(reply.line())))
            .at(member.address())),
    }
}
