//! One client's connection: decode a batch, run it, answer it, and only then read on.
//!
//! The pools are looked up anew after each wait for the client, since a reload may have come between.

use std::net::SocketAddr;
use std::sync::Arc;

use super::admin::Desk;
use super::batch::{Batch, Progress};
use super::dump::Dump;
use super::inlet::Inlet;
use super::outlet::Outlet;
use super::report::Proxy;
use super::stream::{Socket, Stalled};
use super::worker::{Count, Current, Entrance, Worker};
use crate::config::Protocols;
use crate::logging;
use crate::protocol::{Admin, Decoder, Event, Form, Logins, Read, Voice};

/// Of a batch. It halves while values are shed, and doubles while none is.
const REQUESTS_AT_FIRST: usize = 32;
const REQUESTS_MAX: usize = 128;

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
    peer: Option<SocketAddr>,
    inlet: Inlet,
    decoder: Decoder,
    batch: Batch,
    wave: Vec<Progress>,
    requests_max: usize,
    outlet: Outlet,
}

impl Session {
    pub fn new(
        (socket, peer): (Box<dyn Socket>, Option<SocketAddr>),
        (proxy, worker): (Arc<Proxy>, Arc<Worker>),
        entrance: Arc<Current<Entrance>>,
    ) -> Self {
        let is_locked = entrance.get().users.is_some();
        let decoder = Decoder::new(Protocols::Both, Logins { text: is_locked, sasl: is_locked });
        let ((inlet, batch, wave), outlet) = (Default::default(), Outlet::new(socket, worker));
        Self {
            proxy,
            entrance,
            peer,
            inlet,
            decoder,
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
        while self.inlet.read(needed_bytes, &mut self.outlet.stream, &self.outlet.worker).await? {
            self.outlet.worker.note_work();
            needed_bytes = loop {
                let end = self.decode();
                self.run_batch().await?;
                match end {
                    End::Full => {}
                    End::Incomplete(bytes) => break bytes,
                    End::Admin(command, voice, at) => {
                        Box::pin(self.administer(command, voice, at)).await?
                    }
                    End::Close => return self.outlet.flush().await.map(|()| true),
                }
            };
            self.outlet.flush().await?;
            self.outlet.worker.note_work();
        }
        Ok(false)
    }

    fn decode(&mut self) -> End {
        let entrance = self.entrance.get();
        let (mut scratch, input) = ([0; _], &self.inlet.bytes[..]);
        while self.batch.len() < self.requests_max {
            let (start, rest) = (self.inlet.used_bytes, &input[self.inlet.used_bytes..]);
            if let Some((used, read)) = self.decoder.decode_read(rest) {
                self.inlet.used_bytes += used;
                self.batch.push(&read.request(), input);
                continue;
            }
            let (used, event) = match self.decoder.decode_set(rest, entrance.item_bytes_max) {
                Some((used, request)) => (used, Event::Request(request)),
                None => self.decoder.decode(rest, &mut scratch, entrance.item_bytes_max),
            };
            self.inlet.used_bytes += used;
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
                    (!is_known).then(|| logging::failed_login(self.peer));
                    let line =
                        if is_known { "STORED" } else { "CLIENT_ERROR authentication failure" };
                    self.batch.push_answer(&voice.answer(is_known, line));
                }
                Event::Admin(command, voice) => return End::Admin(command, voice, start),
                Event::Subscribe(_) | Event::Await(_) => self.batch.push_answer(b"ERROR\r\n"),
                Event::Incomplete { bytes_needed } => return End::Incomplete(bytes_needed),
                Event::Quit(answer) | Event::Close(answer) => {
                    self.batch.push_answer(answer);
                    return End::Close;
                }
            }
        }
        End::Full
    }

    async fn run_batch(&mut self) -> Result<(), Stalled> {
        let Self { batch, wave, inlet, outlet, entrance, .. } = self;
        let (mut first, mut has_shed) = (0, false);
        while first < batch.len() {
            batch
                .run_wave(first, (&inlet.bytes, &entrance.get().pools, &outlet.worker.budget), wave)
                .await;
            let holds_values =
                wave.iter().any(|it| matches!(it, Progress::Done(Ok(it)) if it.room.is_held()));
            outlet.stream.set_holding(holds_values || inlet.is_holding());
            has_shed |= outlet
                .answer_wave(wave, |at| batch.part(first + at, &inlet.bytes), entrance)
                .await?;
            first += wave.len();
            wave.clear();
        }
        outlet.stream.set_holding(inlet.is_holding());
        batch.clear();
        if first > 0 {
            let requests_max = if has_shed { self.requests_max / 2 } else { self.requests_max * 2 };
            self.requests_max = requests_max.clamp(1, REQUESTS_MAX);
        }
        Ok(())
    }

    async fn administer(&mut self, command: Admin, voice: Voice, at: usize) -> Result<(), Stalled> {
        let is_flush = matches!(
            command,
            Admin::FlushAll(_) | Admin::Invalidate(_) | Admin::InvalidateFleet(_)
        );
        self.outlet.worker.add(Count::Flushes, is_flush.into());
        self.outlet.flush().await?;
        let line = &self.inlet.bytes[at..self.inlet.used_bytes];
        self.outlet.output = if let Admin::Dump(dump) = command {
            let endpoints = self.entrance.get().endpoints();
            Dump { endpoints, format: dump.format, voice, line }
                .run(&mut self.outlet.stream)
                .await?
        } else {
            Desk { proxy: &self.proxy, entrance: &self.entrance.get(), voice, line }
                .run(command)
                .await
        };
        Ok(())
    }
}
