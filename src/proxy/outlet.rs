//! The way of replies to a client.

use std::sync::Arc;

use super::answer;
use super::batch::{Part, Progress};
use super::carrier::Carrier;
use super::order::Order;
use super::stream::{Socket, Stalled, Stream};
use super::worker::{Count, Current, Entrance, Worker};
use crate::client::wire::{Reply, Room};
use crate::protocol::op::Op;
use crate::protocol::reply;
use crate::protocol::words::Words;

/// Replies are written when they reach this. A longer value is written from where it is, and needs
/// a part of the budget even if it is the only one.
const OUTPUT_BYTES_MAX: usize = 16 << 10;

pub struct Outlet {
    pub worker: Arc<Worker>,
    pub stream: Stream,
    pub output: Vec<u8>,
}

#[derive(Default)]
struct Tally {
    gets: usize,
    hits: usize,
    sets: usize,
    failures: usize,
    refetches: usize,
}

impl Outlet {
    pub fn new(socket: Box<dyn Socket>, worker: Arc<Worker>) -> Self {
        Self { stream: Stream::new(socket, worker.clone()), worker, output: Vec::new() }
    }

    /// `part` gives the wave's entries. Returns whether a value had been shed.
    pub async fn answer_wave<'a>(
        &mut self,
        wave: &mut [Progress],
        part: impl Fn(usize) -> Part<'a>,
        entrance: &Current<Entrance>,
    ) -> Result<bool, Stalled> {
        let mut tally = Tally::default();
        for at in 0..wave.len() {
            let (progress, later) = wave[at..].split_first_mut().expect("it is in the wave");
            match part(at) {
                Part::Answered(answer) => self.output.extend_from_slice(answer),
                Part::Order(order) => {
                    if let Progress::Done(Ok(shed)) = progress
                        && shed.room.is_refused()
                    {
                        tally.refetches += 1;
                        *progress = Box::pin(self.refetch(order, shed, later, entrance)).await;
                        self.stream.set_holding(true);
                    }
                    tally.count(&order, progress);
                    if let Some(value) = self.answer(&order, progress) {
                        Box::pin(self.write_value(value)).await?;
                        reply::tail(&mut self.output, order.request.style, true);
                    }
                    *progress = Progress::Unsent;
                }
            }
            if self.output.len() >= OUTPUT_BYTES_MAX {
                self.flush().await?;
            }
        }
        tally.hand_to(&self.worker);
        Ok(tally.refetches > 0)
    }

    /// Returns a value that is too long to be copied. It and the reply's tail are still to be written.
    #[inline]
    fn answer<'a>(&mut self, order: &Order, progress: &'a Progress) -> Option<&'a [u8]> {
        let (out, request) = (&mut self.output, &order.request);
        let has_value = match progress {
            Progress::Done(Ok(reply)) if answer::head(out, request, reply) => {
                if reply.payload().len() > OUTPUT_BYTES_MAX {
                    return Some(reply.payload());
                }
                out.extend_from_slice(reply.payload());
                true
            }
            Progress::Done(Ok(_)) => false,
            Progress::Done(Err(error)) => answer::failure(out, request, error),
            _ => answer::failure(out, request, "no pool takes this key"),
        };
        reply::tail(out, request.style, has_value);
        None
    }

    async fn write_value(&mut self, value: &[u8]) -> Result<(), Stalled> {
        self.flush().await?;
        self.worker.add(Count::BytesWritten, value.len());
        self.stream.write(value).await
    }

    #[inline]
    pub async fn flush(&mut self) -> Result<(), Stalled> {
        self.worker.add(Count::BytesWritten, self.output.len());
        self.stream.write(&self.output).await?;
        self.output.clear();
        self.output.shrink_to(2 * OUTPUT_BYTES_MAX);
        Ok(())
    }

    /// Asks again for a value that was shed, once there is room for it.
    async fn refetch(
        &self,
        order: Order<'_>,
        shed: &Reply,
        later: &mut [Progress],
        entrance: &Current<Entrance>,
    ) -> Progress {
        let mut room = Room::Unneeded;
        if shed.value_bytes as usize > OUTPUT_BYTES_MAX {
            // Nobody waits for room while holding some.
            for progress in later {
                if let Progress::Done(Ok(reply)) = progress {
                    reply.shed();
                }
            }
            room = self.worker.budget.room(shed.value_bytes as usize).await;
        }
        let entrance = entrance.get();
        let Some(pool) = entrance.pools.of(order.request.key).filter(|_| !room.is_refused()) else {
            return Progress::Unsent;
        };
        let (order, budget) = (Order { may_shed: false, ..order }, &self.worker.budget);
        let mut answer = Carrier { pool, order, budget }.carry(None).await;
        if let Ok(reply) = &mut answer {
            reply.room = room;
            // It is this client that has won the lease, with its first request.
            if Words(shed.line()).next() == Some(b"VA") && Words(shed.line()).any(|it| it == b"W") {
                reply.replace_flag(b'Z', b'W');
            }
        }
        Progress::Done(answer)
    }
}

impl Tally {
    #[inline]
    fn count(&mut self, order: &Order, progress: &Progress) {
        let is_get = matches!(order.request.op, Op::Get(_)) && !order.request.style.is_touch();
        self.gets += usize::from(is_get);
        self.sets += usize::from(matches!(order.request.op, Op::Put(_)));
        match progress {
            Progress::Done(Ok(reply)) => self.hits += usize::from(is_get && reply.is_done()),
            _ => self.failures += 1,
        }
    }

    fn hand_to(&self, worker: &Worker) {
        worker.add(Count::Gets, self.gets);
        worker.add(Count::Hits, self.hits);
        worker.add(Count::Sets, self.sets);
        worker.add(Count::Failures, self.failures);
        worker.add(Count::Refetches, self.refetches);
    }
}
