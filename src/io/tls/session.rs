//! One connection's TLS. To the driver it looks like the worker, with ciphertext for bytes.
//!
//! A reply is encrypted 64 KiB at a time, straight from the arena, and only once the socket has
//! taken the part before. So back-pressure is the same as without TLS.

use std::io::{self, BufRead, IoSlice, Write};

use rustls::{HandshakeKind, ServerConnection};

use super::Certificates;
use super::framing::Framing;
use crate::exchange::Output;
use crate::stats::Counter;
use crate::worker::{Clients, ConnectionId};

/// Four full records. No more is encrypted until the socket has taken them.
const PLAINTEXT_BYTES_MAX: usize = 64 << 10;
const TIGHT_PLAINTEXT_BYTES_MAX: usize = 8 << 10;
/// The bounds of rustls's own buffer for what comes in.
const INCOMING_BYTES_KEPT: usize = 4 << 10;
const INCOMING_BYTES_MAX: usize = 64 << 10;
const PLAINTEXT_PIECES_MAX: usize = 64;
/// Emptied ciphertext buffers that a core keeps.
const SPARE_BYTES_MAX: usize = 512 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Writing {
    Open,
    /// An alert or `close_notify` is the last thing to send.
    Closed,
    /// The socket takes nothing more.
    Broken,
}

struct Blocked;

impl io::Read for Blocked {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::WouldBlock.into())
    }
}

pub struct Session {
    id: ConnectionId,
    tls: ServerConnection,
    /// The worker's output, until all of it is encrypted.
    plaintext: Option<Box<Output>>,
    writing: Writing,
    /// The size of the ciphertext buffer that the driver holds, if any.
    sending_bytes: usize,
    framing: Framing,
    /// Since the last plaintext. rustls keeps a handshake message until it is whole, also one that
    /// comes after the handshake.
    handshake_bytes: usize,
    has_input_begun: bool,
    has_input_ended: bool,
}

impl Session {
    /// Fails rather than let a TLS listener serve in the clear.
    pub fn connect(certificates: &Certificates, listener: usize) -> Option<ServerConnection> {
        let mut tls = ServerConnection::new(certificates.of_listener(listener)?).ok()?;
        // What goes in at one time is bounded here.
        tls.set_buffer_limit(None);
        Some(tls)
    }

    pub fn new(id: ConnectionId, tls: ServerConnection) -> Self {
        Self {
            id,
            tls,
            plaintext: None,
            writing: Writing::Open,
            sending_bytes: 0,
            framing: Framing::default(),
            handshake_bytes: 0,
            has_input_begun: false,
            has_input_ended: false,
        }
    }

    pub fn receive(&mut self, clients: &mut Clients, mut ciphertext: &[u8]) {
        self.has_input_begun = true;
        self.framing.follow(ciphertext);
        self.handshake_bytes = (self.handshake_bytes + ciphertext.len()).min(INCOMING_BYTES_MAX);
        let is_large = self.handshake_bytes > INCOMING_BYTES_KEPT;
        while !ciphertext.is_empty() && !self.has_input_ended {
            let was_handshaking = self.tls.is_handshaking();
            let state = self
                .tls
                .read_tls(&mut ciphertext)
                .and_then(|_| self.tls.process_new_packets().map_err(io::Error::other));
            if was_handshaking && !self.tls.is_handshaking() {
                self.handshake_bytes = ciphertext.len();
                if self.tls.handshake_kind() != Some(HandshakeKind::Resumed) {
                    clients.count(Counter::SslNewSessions);
                }
                if let Some([certificate, ..]) = self.tls.peer_certificates() {
                    clients.identify(self.id, &super::names::of(certificate));
                }
            }
            // Records before a bad one are authentic, so their commands take effect.
            let mut reader = self.tls.reader();
            while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
                let bytes = plaintext.len();
                clients.receive(self.id, plaintext);
                reader.consume(bytes);
                self.handshake_bytes = ciphertext.len();
            }
            match state {
                Ok(state) if state.peer_has_closed() => self.end_input(clients),
                Ok(_) => {}
                Err(error) => self.fail(clients, &error),
            }
        }
        if is_large && self.framing.received_bytes == 0 {
            // rustls shrinks its buffer only when it is about to read.
            let _ = self.tls.read_tls(&mut Blocked);
        }
        self.report_holdings(clients);
        if self.tls.wants_write() {
            clients.note_change(self.id);
        }
    }

    fn report_holdings(&self, clients: &mut Clients) {
        let incoming_bytes = self.framing.received_bytes.max(self.handshake_bytes);
        clients.set_transport_bytes(self.id, incoming_bytes + self.sending_bytes);
    }

    /// Many clients close without `close_notify`. That is safe: a cut command never runs.
    pub fn end_input(&mut self, clients: &mut Clients) {
        if self.has_input_begun && !self.has_input_ended && self.tls.is_handshaking() {
            return self.fail(clients, &io::ErrorKind::UnexpectedEof.into());
        }
        self.has_input_ended = true;
        clients.end_input(self.id);
    }

    #[cold]
    fn fail(&mut self, clients: &mut Clients, error: &io::Error) {
        log::debug!("a TLS connection failed: {error}");
        let is_early = self.tls.is_handshaking();
        clients.count(if is_early { Counter::SslHandshakeErrors } else { Counter::SslProtoErrors });
        if self.writing == Writing::Open {
            self.writing = Writing::Closed;
        }
        self.has_input_ended = true;
        clients.end_input(self.id);
    }

    pub fn take_output(
        &mut self,
        clients: &mut Clients,
        spares: &mut SpareOutputs,
    ) -> Option<Box<Output>> {
        if self.sending_bytes > 0 {
            return None;
        }
        if let Some(mut plaintext) = self.plaintext.take().or_else(|| clients.take_output(self.id))
        {
            if self.writing == Writing::Open
                && let Err(error) = self.encrypt(&mut plaintext, clients.is_tight())
            {
                self.fail(clients, &error);
            }
            if self.writing == Writing::Open && !plaintext.is_empty() {
                clients.note_progress(self.id, &mut plaintext);
                self.plaintext = Some(plaintext);
            } else {
                clients.sent(self.id, plaintext);
            }
        }
        if self.writing == Writing::Open && clients.is_finished(self.id) {
            self.writing = Writing::Closed;
            if !self.tls.is_handshaking() {
                self.tls.send_close_notify();
            }
        }
        if self.writing == Writing::Broken || !self.tls.wants_write() {
            return None;
        }
        let mut ciphertext = if clients.is_tight() { Box::default() } else { spares.take() };
        while let Ok(1..) = self.tls.write_tls(&mut ciphertext.bytes) {}
        self.sending_bytes = ciphertext.bytes.capacity();
        self.report_holdings(clients);
        Some(ciphertext)
    }

    /// Encrypts straight from the arena, and fills each record across the output's pieces.
    fn encrypt(&mut self, plaintext: &mut Output, is_tight: bool) -> io::Result<()> {
        let bytes_max = if is_tight { TIGHT_PLAINTEXT_BYTES_MAX } else { PLAINTEXT_BYTES_MAX };
        let written = if let Some(bytes) = plaintext.contiguous() {
            self.tls.writer().write(&bytes[..bytes.len().min(bytes_max)])?
        } else {
            let mut slices = [IoSlice::new(b""); PLAINTEXT_PIECES_MAX];
            let (mut count, mut room) = (0, bytes_max);
            for piece in plaintext.pieces().take(PLAINTEXT_PIECES_MAX) {
                slices[count] = IoSlice::new(&piece[..piece.len().min(room)]);
                room -= slices[count].len();
                count += 1;
                if room == 0 {
                    break;
                }
            }
            self.tls.writer().write_vectored(&slices[..count])?
        };
        plaintext.advance(written);
        if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(()) }
    }

    pub fn sent(&mut self, clients: &mut Clients, spares: &mut SpareOutputs, output: Box<Output>) {
        self.sending_bytes = 0;
        self.report_holdings(clients);
        if !output.is_empty() {
            self.writing = Writing::Broken;
        }
        spares.give(output);
        clients.note_change(self.id);
    }

    /// Whether it holds nothing to send, and so could go to another core.
    pub fn is_quiet(&self) -> bool {
        self.sending_bytes == 0 && (self.writing == Writing::Broken || !self.tls.wants_write())
    }

    pub fn rename(&mut self, id: ConnectionId) {
        self.id = id;
    }

    /// Whether the last bytes have left, once the worker is finished.
    pub fn is_finished(&self) -> bool {
        self.writing != Writing::Open && self.sending_bytes == 0
    }
}

/// Ciphertext buffers, shared by a core's sessions so that an idle one holds none.
#[derive(Default)]
pub struct SpareOutputs {
    #[allow(clippy::vec_box, reason = "drivers take and return boxes")]
    outputs: Vec<Box<Output>>,
    bytes: usize,
}

impl SpareOutputs {
    fn take(&mut self) -> Box<Output> {
        let output = self.outputs.pop().unwrap_or_default();
        self.bytes -= output.bytes.capacity();
        output
    }

    fn give(&mut self, mut output: Box<Output>) {
        let bytes = self.bytes + output.bytes.capacity();
        if bytes <= SPARE_BYTES_MAX {
            output.clear();
            self.bytes = bytes;
            self.outputs.push(output);
        }
    }
}
