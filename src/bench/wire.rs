//! Single commands beside a load.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use super::error::Error;

pub const PATIENCE: Duration = Duration::from_secs(10);
const POLL_PAUSE: Duration = Duration::from_micros(250);

pub fn wait_until(mut holds: impl FnMut() -> io::Result<bool>) -> io::Result<()> {
    let started = Instant::now();
    while !holds()? {
        if started.elapsed() > PATIENCE {
            return Err(io::ErrorKind::TimedOut.into());
        }
        thread::sleep(POLL_PAUSE);
    }
    Ok(())
}

/// A connection for one command at a time.
pub struct Wire(BufReader<TcpStream>, Vec<u8>);

impl Wire {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true).and(socket.set_read_timeout(Some(PATIENCE)))?;
        Ok(Self(BufReader::with_capacity(256 << 10, socket), Vec::new()))
    }

    /// Returns the answer, which ends with `last`.
    pub fn ask(&mut self, request: &str, last: &str) -> io::Result<&[u8]> {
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

    /// The sum of these lines of a page of statistics.
    pub fn count(address: SocketAddr, command: &str, names: &[&str]) -> Result<f64, Error> {
        let page = Self::open(address)
            .and_then(|mut it| Ok(it.ask(&format!("{command}\r\n"), "END\r\n")?.to_vec()));
        let page = page.map_err(Error::system("read a node's statistics"))?;
        let value = |line: &str| {
            let (name, value) = line.strip_prefix("STAT ")?.split_once(' ')?;
            value.parse::<f64>().ok().filter(|_| names.contains(&name))
        };
        Ok(String::from_utf8_lossy(&page).lines().filter_map(value).sum())
    }
}
