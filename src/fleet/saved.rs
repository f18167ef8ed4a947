//! The fleet's part of the memory file: lines of text, with numbers in hex.

use std::fmt::Write;
use std::net::SocketAddr;

use super::chunk::{Chunk, Origin, entry_number, hex};
use super::ledger::{Cover, Row};
use super::logs::Logs;

const FIRST_LINE: &str = "fleet 1";

pub struct Saved {
    /// Of the list of nodes.
    pub version: u64,
    /// The latest first.
    pub contacts: Vec<SocketAddr>,
    pub logs: Logs,
}

impl Saved {
    pub fn new(origin: Origin) -> Self {
        Self { version: 0, contacts: Vec::new(), logs: Logs::new(origin) }
    }

    pub fn encode(&self) -> Vec<u8> {
        // Writing to a `String` cannot fail.
        let mut out = format!("{FIRST_LINE}\nversion {:x}\n", self.version);
        self.contacts.iter().for_each(|address| _ = writeln!(out, "contact {address}"));
        for (tenant, log) in &self.logs.tenants {
            _ = writeln!(out, "tenant {tenant}");
            for (origin, Row { applied, needed, seen_at, cover, .. }) in log.ledger.rows() {
                _ = write!(out, "row {origin:x} {applied:x} {needed:x} {seen_at:x}");
                cover.inspect(|it| _ = write!(out, " {:x} {:x} {:x}", it.by, it.number, it.upto));
                out.push('\n');
            }
            log.ring.to_save().for_each(|chunk| _ = writeln!(out, "chunk {chunk}"));
        }
        out.into_bytes()
    }

    /// For the run that is `origin`.
    pub fn decode(bytes: &[u8], origin: Origin) -> Option<Self> {
        let mut lines = str::from_utf8(bytes).ok()?.lines();
        lines.next().filter(|&line| line == FIRST_LINE)?;
        let (mut saved, mut tenant) = (Self::new(origin), None);
        for line in lines {
            match line.split_once(' ')? {
                ("version", number) => saved.version = hex(number)?,
                ("contact", address) => saved.contacts.push(address.parse().ok()?),
                ("tenant", name) => tenant = Some(name),
                ("row", numbers) => {
                    let (origin, row) = row(numbers)?;
                    saved.logs.tenant(tenant?).ledger.restore(origin, row);
                }
                ("chunk", text) => saved.logs.tenant(tenant?).ring.push(Chunk::parse(text)?),
                _ => return None,
            }
        }
        Some(saved)
    }
}

fn row(text: &str) -> Option<(Origin, Row)> {
    let words: Vec<_> = text.split(' ').collect();
    let ([origin, applied, needed, seen_at], rest) = words.split_first_chunk()?;
    let cover = match rest {
        [] => None,
        [by, number, upto] => {
            Some(Cover { by: hex(by)?, number: entry_number(number)?, upto: entry_number(upto)? })
        }
        _ => return None,
    };
    let (applied, needed) = (entry_number(applied)?, entry_number(needed)?);
    let seen_at = entry_number(seen_at)?;
    Some((hex(origin)?, Row { applied, needed, seen_at, cover, behind_since: None }))
}
