//! Making up for the writes that a node has missed, as soon as it answers again.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::line::Line;
use crate::client::error::Error;
use crate::client::standing::{Flush, Missed, Standing};
use crate::client::wire::{Command, Condition};

const BATCH_KEYS: usize = 512;
const PAUSE: Duration = Duration::from_millis(20);

/// Starts the one task that mends this node, unless there is one.
pub fn ensure(line: &Arc<Line>) {
    let (standing, bytes_max) = (line.desk.standing.clone(), line.desk.terms.missed_bytes_max);
    if standing.arrears.appoint() {
        let mender = Mender { standing, taken: None, bytes_max: bytes_max.unwrap_or(0) };
        line.runtime.spawn(mender.run(Arc::downgrade(line)));
    }
}

struct Mender {
    standing: Arc<Standing>,
    taken: Option<Missed>,
    bytes_max: usize,
}

impl Mender {
    async fn run(mut self, line: Weak<Line>) {
        let mut has_complained = false;
        while let Some(line) = line.upgrade().filter(|_| !self.standing.arrears.has_left()) {
            if line.desk.would_admit() {
                let Err(error) = self.mend(&line).await else { return };
                self.give_back();
                if error.is_answer() && !std::mem::replace(&mut has_complained, true) {
                    log::error!("cannot repair a node, and so will not read from it: {error}");
                }
            }
            drop(line);
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn mend(&mut self, line: &Line) -> Result<(), Error> {
        line.submit(b"", &Command::ping()).await?.await?;
        let (arrears, terms) = (&self.standing.arrears, &line.desk.terms);
        loop {
            // Before reads can reach the node again.
            terms.pace.inspect(|&pace| self.standing.note_return(pace));
            self.taken = arrears.take();
            let Some(missed) = &self.taken else { return Ok(()) };
            arrears.end_strays(line.desk.dialer.endpoint.timeout).await;
            let mut flushes = Vec::from_iter(&missed.flushes);
            // A flush cancels one that is still to come.
            flushes.sort_by_key(|it| if let Flush::AllAt(at) = it { Some(*at) } else { None });
            for flush in flushes {
                match line.submit(b"", &command_for(flush, false)).await?.await {
                    // memcached has no prefixes or tags.
                    Err(error) if error.is_answer() && *flush != Flush::All => {}
                    result => drop(result?),
                }
            }
            if missed.flushes.contains(&Flush::All) {
                log::warn!("{} was flushed, since it had missed writes", self.standing.address);
            }
            for keys in Vec::from_iter(&missed.keys).chunks(BATCH_KEYS) {
                let mut tickets = Vec::new();
                for key in keys {
                    let delete = Command::delete(&key[..], Condition::Always);
                    tickets.push(line.submit(key, &delete).await?);
                }
                for ticket in tickets {
                    ticket.await?;
                }
            }
        }
    }

    fn give_back(&mut self) {
        if let Some(missed) = self.taken.take() {
            self.standing.arrears.give_back(missed, self.bytes_max);
        }
    }
}

impl Drop for Mender {
    fn drop(&mut self) {
        self.give_back();
        self.standing.arrears.resign();
    }
}

pub fn command_for(flush: &Flush, reaches_fleet: bool) -> Command {
    match flush {
        Flush::All => Command::flush_all(0),
        Flush::AllAt(at) => Command::flush_all(
            at.saturating_duration_since(Instant::now()).as_secs_f64().round() as u64,
        ),
        Flush::Prefix(prefix) => Command::flush("flush_prefix", prefix, reaches_fleet),
        Flush::Tag(tag) => Command::flush("flush_tag", tag, reaches_fleet),
    }
}
