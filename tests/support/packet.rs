//! Packets of the binary protocol, written without the server's code so that they can check it.

use std::fmt;

use super::client::Client;
use super::data::printable;

pub const HEADER_LEN: usize = 24;
/// As the expiry of a counter command: do not create a missing counter.
pub const DO_NOT_CREATE: u32 = u32::MAX;

pub mod op {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCR: u8 = 0x05;
    pub const DECR: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const ADDQ: u8 = 0x12;
    pub const REPLACEQ: u8 = 0x13;
    pub const DELETEQ: u8 = 0x14;
    pub const INCRQ: u8 = 0x15;
    pub const DECRQ: u8 = 0x16;
    pub const QUITQ: u8 = 0x17;
    pub const FLUSHQ: u8 = 0x18;
    pub const APPENDQ: u8 = 0x19;
    pub const PREPENDQ: u8 = 0x1a;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const GATQ: u8 = 0x1e;
    pub const SASL_LIST: u8 = 0x20;
    pub const SASL_AUTH: u8 = 0x21;
    pub const SASL_STEP: u8 = 0x22;
    pub const GATK: u8 = 0x23;
    pub const GATKQ: u8 = 0x24;
}

/// A status, and the text that comes with it.
#[derive(Clone, Copy)]
pub struct Failure(pub u16, pub &'static str);

pub const NOT_FOUND: Failure = Failure(0x01, "Not found");
pub const EXISTS: Failure = Failure(0x02, "Data exists for key.");
pub const TOO_LARGE: Failure = Failure(0x03, "Too large.");
pub const INVALID: Failure = Failure(0x04, "Invalid arguments");
pub const NOT_STORED: Failure = Failure(0x05, "Not stored.");
pub const NOT_A_NUMBER: Failure = Failure(0x06, "Non-numeric server-side value for incr or decr");
pub const UNKNOWN_COMMAND: Failure = Failure(0x81, "Unknown command");

/// A request or a reply.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

/// Requests.
impl Packet {
    pub fn new(opcode: u8) -> Self {
        Self { opcode, opaque: 0xdead_be00 | u32::from(opcode), ..Self::default() }
    }

    pub fn keyed(opcode: u8, key: impl AsRef<[u8]>) -> Self {
        Self::new(opcode).key(key)
    }

    /// A set, add or replace with no flags and no expiry.
    pub fn store(opcode: u8, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::keyed(opcode, key).words(&[0, 0]).value(value)
    }

    pub fn counter(opcode: u8, key: impl AsRef<[u8]>, delta: u64, start: u64, expiry: u32) -> Self {
        let extras = [&delta.to_be_bytes()[..], &start.to_be_bytes(), &expiry.to_be_bytes()];
        Self { extras: extras.concat(), ..Self::keyed(opcode, key) }
    }

    /// Sets the extras to these 32-bit numbers: flags, expiry or both.
    pub fn words(self, words: &[u32]) -> Self {
        Self { extras: words.iter().flat_map(|word| word.to_be_bytes()).collect(), ..self }
    }

    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        Self { key: key.as_ref().to_vec(), ..self }
    }

    pub fn value(self, value: impl AsRef<[u8]>) -> Self {
        Self { value: value.as_ref().to_vec(), ..self }
    }

    pub fn cas(self, cas: u64) -> Self {
        Self { cas, ..self }
    }

    pub fn opaque(self, opaque: u32) -> Self {
        Self { opaque, ..self }
    }

    pub fn encode(&self) -> Vec<u8> {
        let body_len = self.extras.len() + self.key.len() + self.value.len();
        [
            &[0x80, self.opcode][..],
            &u16::try_from(self.key.len()).expect("a key length").to_be_bytes(),
            &[u8::try_from(self.extras.len()).expect("an extras length"), 0, 0, 0],
            &u32::try_from(body_len).expect("a body length").to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.cas.to_be_bytes(),
            &self.extras,
            &self.key,
            &self.value,
        ]
        .concat()
    }
}

/// Replies.
impl Packet {
    /// The empty reply that tells of this request's success.
    pub fn success(&self) -> Self {
        Self::new(self.opcode).opaque(self.opaque)
    }

    pub fn failure(&self, Failure(status, text): Failure) -> Self {
        Self { status, ..self.success().value(text) }
    }

    #[track_caller]
    pub fn read(client: &mut Client) -> Self {
        let header = client.read_bytes(HEADER_LEN);
        assert_eq!((header[0], header[5]), (0x81, 0), "not a reply: {}", printable(&header));
        let field = |at: usize, len: usize| {
            header[at..at + len].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        let mut extras = client.read_bytes(field(8, 4) as usize);
        let mut key = extras.split_off(header[4].into());
        let value = key.split_off(field(2, 2) as usize);
        let (status, opaque, cas) = (field(6, 2) as u16, field(12, 4) as u32, field(16, 8));
        Self { opcode: header[1], status, opaque, cas, extras, key, value }
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { opcode, status, opaque, cas, extras, key, value } = self;
        write!(f, "op {opcode:#04x} status {status:#x} opaque {opaque:#x} cas {cas} ")?;
        write!(f, "extras {extras:02x?} key {} value {}", printable(key), printable(value))
    }
}
