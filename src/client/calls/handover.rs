//! Warming a key's new owner from its previous one.
//!
//! A copy must not undo a write. Writers change the previous owners first and the new ones after.
//! The copier leaves a placeholder on the new owner, then checks that the original is unchanged,
//! and then fills the placeholder by its token. So a write either changes the original before the
//! check, or replaces the placeholder or the copy after it.
//!
//! A stock client would take a placeholder for an empty value. So on its behalf the copy is added
//! first, and deleted again if the original has changed. Writers of the same process hold the key's
//! lock, and never meet that. After a delete by another, the old value is back for a round trip.

use std::sync::Arc;

use futures_util::future::join;

use crate::client::error::Error;
use crate::client::key::Key;
use crate::client::limits::needs_base64;
use crate::client::member::Member;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::wire::{Command, Condition, Expiry, Reply, Room, Status};

/// What an item that cannot be described counts as.
const UNKNOWN_BYTES: usize = 64 << 10;
const PLACEHOLDER_SECS: u64 = 3;

/// Returns the key's value, if a previous owner has it. Failures are only misses.
pub async fn adopt(pool: &Pool, newcomer: &Arc<Member>, key: &Key, route: &Route) -> Option<Reply> {
    for source in &route.sources {
        let (describe, mut _room) = (source.send(key, Command::describe(key)), Room::Unneeded);
        let (original, description) = if pool.settings().is_relaying {
            // Its size must be known before it is fetched.
            let description = describe.await;
            let bytes = match &description {
                Ok(it) if it.is_done() => it.value_bytes as usize,
                Ok(_) if !needs_base64(key.as_bytes()) => return None,
                Err(error) if error.is_outage() => continue,
                _ => UNKNOWN_BYTES,
            };
            _room = Some(pool.copy_budget.room(bytes).await).filter(Room::is_held)?;
            (source.peek(key).await, description)
        } else {
            join(source.peek(key), describe).await
        };
        let Ok(original) = original else { continue };
        if !original.is_hit() {
            return None;
        }
        // Tags cannot be read back, and a copy without them would outlive their flush.
        let is_copyable = match description {
            Ok(it) if it.is_done() => it.token.number == original.token.number && !it.has_tags,
            // memcached, which has no tags, cannot describe every key.
            Ok(_) => true,
            Err(error) => !error.is_outage(),
        };
        if !is_copyable {
            return Some(original);
        }
        let found = match pool.settings().is_relaying {
            true => add_and_check(source, newcomer, key, original).await,
            false => copy(source, newcomer, key, original).await,
        };
        let found = found.ok()??;
        for former in &route.former {
            // There it would only grow stale.
            former.delete_later(key, Condition::Always);
        }
        return Some(found);
    }
    None
}

/// For a command that depends on the key's value, and so needs it in place first.
pub async fn adopt_if_due(pool: &Pool, key: &Key, route: &Route) {
    if let Some(first) = route.owners.first().filter(|first| route.warms(first)) {
        Box::pin(adopt(pool, first, key, route)).await;
    }
}

async fn copy(
    source: &Arc<Member>,
    target: &Arc<Member>,
    key: &Key,
    original: Reply,
) -> Result<Option<Reply>, Error> {
    let place = target.send(key, Command::get(key, format!(" N{PLACEHOLDER_SECS}"))).await?;
    if place.status != Status::Done || !place.is_placeholder() || place.is_invalidated {
        return Ok(Some(place).filter(Reply::is_hit));
    }
    let at_place = Condition::Token(place.token);
    match unchanged(source, key, &original).await {
        Some(check) => {
            let life = (Expiry::of(check.ttl_secs), &[][..]);
            let filled = target.send(key, Command::store(key, &original.value, life, at_place));
            if filled.await?.is_done() {
                return Ok(Some(original));
            }
        }
        _ if place.has_won => drop(target.send(key, Command::delete(key, at_place)).await?),
        _ => {}
    }
    // A write or another copier came first.
    target.fetch(key).await
}

async fn add_and_check(
    source: &Arc<Member>,
    target: &Arc<Member>,
    key: &Key,
    original: Reply,
) -> Result<Option<Reply>, Error> {
    let note_doubt = |error: &Error| {
        if error.may_have_acted {
            target.note_missed(key.as_bytes());
        }
    };
    let life = (Expiry::of(original.ttl_secs), &[][..]);
    let add = Command::store(key, &original.value, life, Condition::Absent);
    if !target.send(key, add).await.inspect_err(note_doubt)?.is_done() {
        return Ok(None);
    } else if unchanged(source, key, &original).await.is_some() {
        return Ok(Some(original));
    }
    let undone = target.send(key, Command::delete(key, Condition::Always)).await;
    undone.map(|_| None).inspect_err(|_| target.note_missed(key.as_bytes()))
}

async fn unchanged(source: &Arc<Member>, key: &Key, original: &Reply) -> Option<Reply> {
    let check = Command { only_on: Some(original.token.source), ..Command::look(key, " u") };
    source.send(key, check).await.ok().filter(|it| it.is_hit() && it.token == original.token)
}
