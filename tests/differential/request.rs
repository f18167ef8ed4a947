//! A command that can be sent to either server, each with its own CAS token.

use crate::tokens::TokenPair;

/// Stands for the CAS token in a command line.
pub const TOKEN: &str = "<token>";

#[derive(Clone, Copy, Debug)]
pub enum Side {
    Corecache,
    Memcached,
}

#[derive(Default)]
pub struct Request {
    /// The item that the command is about, not encoded. Empty if there is none or many.
    pub key: String,
    /// With its line ending.
    pub line: String,
    /// The data block, with its line ending.
    pub block: Vec<u8>,
    pub token: TokenPair,
}

impl Request {
    pub fn new(key: &str, line: impl AsRef<str>) -> Self {
        Self { key: key.to_owned(), line: format!("{}\r\n", line.as_ref()), ..Self::default() }
    }

    pub fn with_value(self, value: &[u8]) -> Self {
        let block = [value, b"\r\n"].concat();
        Self { block, ..self }
    }

    pub fn encode(&self, side: Side) -> Vec<u8> {
        let line = self.line.replace(TOKEN, &self.token.of(side).to_string());
        [line.as_bytes(), &self.block].concat()
    }
}
