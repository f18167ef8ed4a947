//! One client's connection: decode a batch, run it, answer it, and only then read on.

use std::sync::Arc;
use std::time::Duration;

use super::admin::Desk;
use super::answer;
use super::batch::{Batch, Part, Progress};
use super::order::Order;
use super::report::Proxy;
use super::stream::{Socket, Stalled, Stream};
use super::worker::{Count, Current, Entrance, Worker};
use crate::client::Pools;
use crate::client::wire::{Reply, Room};
use crate::config::Protocols;
use crate::protocol::op::Op;
use crate::protocol::words::Words;
use crate::protocol::{
    Admin, Decoder, Event, Form, KEY_LIST_BYTES_MAX, Logins, Read, Voice, reply,
};

/// Of a batch. It halves while values are shed, and doubles while none is.
const REQUESTS_AT_FIRST: usize = 32;
const REQUESTS_MAX: usize = 128;
const READ_BYTES_MIN: usize = 2 << 10;
/// A connection may have this much of input, and of one value, without a part of the budget.
const FREE_BYTES: usize = 16 << 10;
/// A line whose end is not in sight gets this much room, and then that for the longest.
const LINE_BYTES: [usize; 2] = [256 << 10, KEY_LIST_BYTES_MAX + 2];
/// Replies are written when they reach this. A longer value is written from where it is.
const OUTPUT_BYTES_MAX: usize = 16 << 10;
/// Past it, a read is a miss, and a connection that has more to send is closed.
const ROOM_WAIT: Duration = Duration::from_secs(20);

/// Why a batch has no more requests.
enum End {
    Full,
    /// The input must grow to this length.
    Incomplete(usize),
    /// With where its line starts.
    Admin(Admin, Voice, usize),
    Close,
}

pub struct Session {
    proxy: Arc<Proxy>,
    entrance: Arc<Current<Entrance>>,
    decoder: Decoder,
    input: Vec<u8>,
    /// Of the input, what has been decoded.
    used_bytes: usize,
    input_room: Room,
    batch: Batch,
    wave: Vec<Progress>,
    requests_max: usize,
    outlet: Outlet,
}

/// The way of replies to the client.
struct Outlet {
    worker: Arc<Worker>,
    stream: Stream,
    output: Vec<u8>,
}

impl Session {
    pub fn new(
        socket: Box<dyn Socket>,
        (proxy, worker): (Arc<Proxy>, Arc<Worker>),
        entrance: Arc<Current<Entrance>>,
    ) -> Self {
        let is_locked = entrance.get().users.is_some();
        let decoder = Decoder::new(Protocols::Both, Logins { text: is_locked, sasl: is_locked });
        let outlet =
            Outlet { stream: Stream::new(socket, worker.clone()), worker, output: Vec::new() };
        let (input, used_bytes, input_room, batch, wave) = Default::default();
        Self {
            proxy,
            entrance,
            decoder,
            input,
            used_bytes,
            input_room,
            batch,
            wave,
            requests_max: REQUESTS_AT_FIRST,
            outlet,
        }
    }

    pub async fn run(mut self) {
        match self.serve().await {
            Ok(true) => Box::pin(self.outlet.stream.close()).await,
            Ok(false) => {}
            Err(Stalled) => self.outlet.worker.add(Count::StalledConnections, 1),
        }
    }

    /// Returns whether it is this side that closes.
    async fn serve(&mut self) -> Result<bool, Stalled> {
        let mut needed_bytes = 1;
        while self.read(needed_bytes).await? {
            needed_bytes = loop {
                let entrance = self.entrance.get();
                let end = self.decode(&entrance);
                self.run_batch(&entrance.pools).await?;
                match end {
                    End::Full => {}
                    End::Incomplete(bytes) => break bytes,
                    End::Admin(command, voice, at) => {
                        Box::pin(self.administer(command, voice, at, &entrance)).await?
                    }
                    End::Close => return self.outlet.flush().await.map(|()| true),
                }
            };
            self.outlet.flush().await?;
        }
        Ok(false)
    }

    /// Returns false at the end of the input.
    async fn read(&mut self, needed_bytes: usize) -> Result<bool, Stalled> {
        let was_full = self.input.len() == self.input.capacity();
        self.input.drain(..std::mem::take(&mut self.used_bytes));
        let free_bytes = if was_full { self.input.capacity() * 2 } else { self.input.capacity() };
        let free_bytes = free_bytes.max(needed_bytes).clamp(READ_BYTES_MIN, FREE_BYTES);
        if needed_bytes > self.input.capacity().max(FREE_BYTES) {
            Box::pin(self.make_room(needed_bytes)).await?;
        } else if needed_bytes <= FREE_BYTES {
            self.input.shrink_to(FREE_BYTES);
            self.input.reserve_exact(free_bytes.saturating_sub(self.input.len()));
            self.input_room = Room::Unneeded;
        }
        self.outlet.stream.set_holding(self.input_room.is_held());
        while self.input.len() < needed_bytes {
            match self.outlet.stream.read(&mut self.input).await? {
                0 => return Ok(false),
                bytes => self.outlet.worker.add(Count::BytesRead, bytes),
            }
        }
        Ok(true)
    }

    /// For a large value, which is there twice while it is passed on, or for a long line.
    async fn make_room(&mut self, needed_bytes: usize) -> Result<(), Stalled> {
        let is_open_ended = needed_bytes == self.input.len() + 1;
        let for_line = LINE_BYTES.into_iter().find(|&bytes| is_open_ended && bytes >= needed_bytes);
        let (bytes, copies) = for_line.map_or((needed_bytes, 2), |bytes| (bytes, 1));
        // What it has is not counted while it waits, or two that wait would each block the other.
        self.input_room = Room::Unneeded;
        self.input.shrink_to(needed_bytes.min(LINE_BYTES[0]));
        self.input_room = self.outlet.worker.input_budget.room(copies * bytes, ROOM_WAIT).await;
        self.input.reserve_exact(bytes - self.input.len());
        if self.input_room.is_held() { Ok(()) } else { Err(Stalled) }
    }

    fn decode(&mut self, entrance: &Entrance) -> End {
        let (mut scratch, input) = ([0; _], &self.input[..]);
        while self.batch.len() < self.requests_max {
            let (start, rest) = (self.used_bytes, &input[self.used_bytes..]);
            if let Some((used, read)) = self.decoder.decode_read(rest) {
                self.used_bytes += used;
                self.batch.push(&read.request(), input);
                continue;
            }
            let (used, event) = match self.decoder.decode_set(rest, entrance.item_bytes_max) {
                Some((used, request)) => (used, Event::Request(request)),
                None => self.decoder.decode(rest, &mut scratch, entrance.item_bytes_max),
            };
            self.used_bytes += used;
            match event {
                Event::Get { key, with_cas, last } => {
                    let read = Read { key, echo: b"", form: Form::Values { with_cas, last } };
                    self.batch.push(&read.request(), input);
                }
                Event::Request(request) => self.batch.push(&request, input),
                Event::Reply(answer) => self.batch.push_answer(answer),
                Event::Skipped => {}
                Event::Login { user, password, voice } => {
                    let is_known =
                        entrance.users.as_ref().is_none_or(|it| it.accept(user, password));
                    self.decoder.set_logged_in(is_known);
                    self.outlet.worker.add(Count::Logins, 1);
                    self.outlet.worker.add(Count::FailedLogins, (!is_known).into());
                    let line =
                        if is_known { "STORED" } else { "CLIENT_ERROR authentication failure" };
                    self.batch.push_answer(&voice.answer(is_known, line));
                }
                Event::Admin(command, voice) => return End::Admin(command, voice, start),
                Event::Incomplete { bytes_needed } => return End::Incomplete(bytes_needed),
                Event::Quit(answer) | Event::Close(answer) => {
                    self.batch.push_answer(answer);
                    return End::Close;
                }
            }
        }
        End::Full
    }

    async fn run_batch(&mut self, pools: &Pools) -> Result<(), Stalled> {
        let Self { batch, wave, input, outlet, .. } = self;
        let (mut first, mut tally) = (0, Tally::default());
        while first < batch.len() {
            batch.run_wave(first, (input, pools), wave).await;
            let holds_values =
                wave.iter().any(|it| matches!(it, Progress::Done(Ok(it)) if it.room.is_held()));
            outlet.stream.set_holding(holds_values || self.input_room.is_held());
            for at in 0..wave.len() {
                let (progress, later) = wave[at..].split_first_mut().expect("it is in the wave");
                match batch.part(first + at, input) {
                    Part::Answered(answer) => outlet.output.extend_from_slice(answer),
                    Part::Order(order) => {
                        if let Progress::Done(Ok(shed)) = progress
                            && shed.room.is_refused()
                        {
                            tally.refetches += 1;
                            *progress = Box::pin(outlet.refetch(order, shed, later, pools)).await;
                            outlet.stream.set_holding(true);
                        }
                        tally.count(&order, progress);
                        let value = outlet.answer(&order, progress);
                        if let Some(value) = value {
                            Box::pin(outlet.write_value(value)).await?;
                            reply::tail(&mut outlet.output, order.request.style, true);
                        }
                        *progress = Progress::Unsent;
                    }
                }
                if outlet.output.len() >= OUTPUT_BYTES_MAX {
                    outlet.flush().await?;
                }
            }
            first += wave.len();
            wave.clear();
        }
        outlet.stream.set_holding(self.input_room.is_held());
        batch.clear();
        let requests_max =
            if tally.refetches > 0 { self.requests_max / 2 } else { self.requests_max * 2 };
        self.requests_max =
            if first == 0 { self.requests_max } else { requests_max.clamp(1, REQUESTS_MAX) };
        tally.hand_to(&outlet.worker);
        Ok(())
    }

    async fn administer(
        &mut self,
        command: Admin,
        voice: Voice,
        at: usize,
        entrance: &Entrance,
    ) -> Result<(), Stalled> {
        let is_flush = matches!(
            command,
            Admin::FlushAll(_) | Admin::Invalidate(_) | Admin::InvalidateFleet(_)
        );
        self.outlet.worker.add(Count::Flushes, is_flush.into());
        self.outlet.flush().await?;
        let desk =
            Desk { proxy: &self.proxy, entrance, voice, line: &self.input[at..self.used_bytes] };
        self.outlet.output = desk.run(command, &mut self.outlet.stream).await?;
        Ok(())
    }
}

impl Outlet {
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
    async fn flush(&mut self) -> Result<(), Stalled> {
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
        pools: &Pools,
    ) -> Progress {
        let mut room = Room::Unneeded;
        if shed.value_bytes as usize > FREE_BYTES {
            // Nobody waits for room while holding some.
            for progress in later {
                if let Progress::Done(Ok(reply)) = progress {
                    reply.shed();
                }
            }
            room = self.worker.budget.room(shed.value_bytes as usize, ROOM_WAIT).await;
        }
        let Some(pool) = pools.of(order.request.key).filter(|_| !room.is_refused()) else {
            return Progress::Unsent;
        };
        let mut answer = pool.relay(&Order { may_shed: false, ..order }, None).await;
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

#[derive(Default)]
struct Tally {
    gets: usize,
    hits: usize,
    sets: usize,
    failures: usize,
    refetches: usize,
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

    fn hand_to(self, worker: &Worker) {
        worker.add(Count::Gets, self.gets);
        worker.add(Count::Hits, self.hits);
        worker.add(Count::Sets, self.sets);
        worker.add(Count::Failures, self.failures);
        worker.add(Count::Refetches, self.refetches);
    }
}
