//! What the near cache saves, and what the change feed and encryption cost.

mod copies;
mod feed;
mod through;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::time::Duration;

use super::Lab;
use crate::bench::error::Error;
use crate::bench::table::Table;

const PATIENCE: Duration = Duration::from_secs(10);

pub fn measure(lab: &Lab, corecache: &Path) -> Result<Vec<Table>, Error> {
    let [loads, delay] = through::measure(lab, corecache)?;
    Ok(vec![loads, delay, feed::measure(lab)?, copies::measure(lab)?])
}

/// A connection for one command at a time.
struct Wire(BufReader<TcpStream>, Vec<u8>);

impl Wire {
    fn open(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true).and(socket.set_read_timeout(Some(PATIENCE)))?;
        Ok(Self(BufReader::with_capacity(256 << 10, socket), Vec::new()))
    }

    /// Returns the answer, which ends with `last`.
    fn ask(&mut self, request: &str, last: &str) -> io::Result<&[u8]> {
        self.0.get_mut().write_all(request.as_bytes())?;
        let answer = &mut self.1;
        answer.clear();
        while !answer.ends_with(last.as_bytes()) {
            let piece @ [_, ..] = self.0.fill_buf()? else {
                return Err(io::ErrorKind::UnexpectedEof.into());
            };
            let bytes = piece.len();
            answer.extend_from_slice(piece);
            self.0.consume(bytes);
        }
        Ok(answer)
    }

    /// The sum of these statistics.
    fn count(address: SocketAddr, names: &[&str]) -> Result<f64, Error> {
        let page =
            Self::open(address).and_then(|mut it| Ok(it.ask("stats\r\n", "END\r\n")?.to_vec()));
        let page = page.map_err(Error::system("read a node's statistics"))?;
        let value = |line: &str| {
            let (name, value) = line.strip_prefix("STAT ")?.split_once(' ')?;
            value.parse::<f64>().ok().filter(|_| names.contains(&name))
        };
        Ok(String::from_utf8_lossy(&page).lines().filter_map(value).sum())
    }
}
