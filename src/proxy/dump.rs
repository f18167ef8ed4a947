//! The keys of all nodes, one node after the other.

use std::time::Duration;

use super::stream::{Stalled, Stream};
use crate::client::wire::{Connection, Endpoint, in_time, is_error_line};
use crate::protocol::{DumpFormat, Voice};

const LINE_WAIT: Duration = Duration::from_secs(30);
const PIECE_BYTES: usize = 32 << 10;

/// It holds no pool, since it goes at its client's pace, and a reload waits for the old pools to end.
pub struct Dump<'a> {
    pub endpoints: Vec<Endpoint>,
    pub format: DumpFormat,
    pub voice: Voice,
    /// The command as it was sent.
    pub line: &'a [u8],
}

impl Dump<'_> {
    /// Returns the end of the answer.
    pub async fn run(&self, stream: &mut Stream) -> Result<Vec<u8>, Stalled> {
        let mut out = Vec::new();
        for endpoint in &self.endpoints {
            if let Err(error) = self.pass_on(endpoint, &mut out, stream).await? {
                out.extend(self.voice.fail(format_args!("{}: {error}", endpoint.address)));
                return Ok(out);
            }
        }
        out.extend(self.format.end());
        Ok(out)
    }

    async fn pass_on(
        &self,
        endpoint: &Endpoint,
        out: &mut Vec<u8>,
        stream: &mut Stream,
    ) -> Result<Result<(), String>, Stalled> {
        let opening = async {
            let mut connection = Connection::open(endpoint).await?;
            connection.send(self.line).await.map(|()| connection)
        };
        let mut connection = match opening.await {
            Ok(connection) => connection,
            Err(error) => return Ok(Err(error.to_string())),
        };
        loop {
            match in_time(LINE_WAIT, connection.incoming.line()).await {
                Ok(b"END" | b"EN") => return Ok(Ok(())),
                Ok(line) if is_error_line(line) || line.starts_with(b"BUSY") => {
                    return Ok(Err(line.escape_ascii().to_string()));
                }
                Ok(line) => out.extend(line),
                Err(error) => return Ok(Err(error.to_string())),
            }
            out.extend(if self.format == DumpFormat::Metadata { &b"\n"[..] } else { b"\r\n" });
            if out.len() >= PIECE_BYTES {
                stream.write(out).await?;
                out.clear();
            }
        }
    }
}
