//! Handing calls to a node's links.

use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::desk::{Desk, Rejection, Ticket, Urge};
use super::link;
use crate::client::error::Error;
use crate::client::wire::{Command, Source, Verb, timed_out};

/// Dropping it closes the node's connections.
pub struct Line {
    pub desk: Arc<Desk>,
    pub runtime: Handle,
}

impl Line {
    /// Commands on one key share a connection, so that an abandoned write is not overtaken.
    #[inline]
    pub fn try_submit(
        &self,
        (key, only_on): (&[u8], Option<Source>),
        word: impl FnOnce(&mut Vec<u8>) -> Verb,
        urge: Urge,
    ) -> Result<Ticket, Rejection> {
        let lane = only_on.map_or_else(|| self.desk.dialer.lane_of(key), |it| it.lane);
        let (ticket, is_new) = self.desk.enqueue((lane, only_on), word, urge);
        if is_new {
            self.runtime.spawn(link::run(self.desk.clone(), lane));
        }
        ticket
    }

    pub async fn submit(&self, key: &[u8], command: &Command) -> Result<Ticket, Error> {
        match self.try_command(key, command) {
            Some(result) => result,
            None => Box::pin(self.wait_for_room(key, command)).await,
        }
    }

    async fn wait_for_room(&self, key: &[u8], command: &Command) -> Result<Ticket, Error> {
        let timeout = self.desk.dialer.endpoint.timeout;
        let mut deadline = pin!(tokio::time::sleep(timeout));
        loop {
            let has_room = self.desk.has_room.notified();
            if let Some(result) = self.try_command(key, command) {
                return result;
            }
            tokio::select! {
                // A link either makes room or fails within the timeout.
                () = has_room => {}
                () = &mut deadline, if !self.desk.terms.is_patient => {
                    return Err(timed_out(timeout).at(&self.desk.standing.address));
                }
            }
        }
    }

    fn try_command(&self, key: &[u8], command: &Command) -> Option<Result<Ticket, Error>> {
        let word = |out: &mut Vec<u8>| {
            out.extend_from_slice(&command.bytes);
            command.verb
        };
        let may_probe = command.verb == Verb::Ping || !self.desk.has_mender();
        let urge = if may_probe { Urge::Probe } else { Urge::Fail };
        match self.try_submit((key, command.only_on), word, urge) {
            Ok(ticket) => Some(Ok(ticket)),
            Err(Rejection::Failed(error)) => Some(Err(error)),
            Err(Rejection::NotNow) => None,
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.desk.close();
    }
}
