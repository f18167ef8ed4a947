//! Whether crowds of well-behaved clients with large requests are all served, and within memory.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::lab::{DAY_S, Lab, MIB, THREADS};
use crate::bench::error::Error;
use crate::bench::load::connect::raise_file_limit;
use crate::bench::numbered::keys;
use crate::bench::replay::Client;
use crate::bench::table::{Row, Table};

const KEY_BYTES: u8 = 20;
/// The other client's, and how often it writes.
const PROBE_BYTES: u32 = 100_000;
const PROBE_PAUSE: Duration = Duration::from_millis(50);
const PIECE_BYTES: usize = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
struct Crowd {
    about: &'static str,
    clients: u32,
    memory_mib: u32,
    /// Each client reads so many of the `stored` values, or with 0 writes one.
    reads: u32,
    stored: u32,
    value_bytes: u32,
    bytes_per_sec: f64,
    /// Between the request and the first read.
    pause: Duration,
}

const READERS: Crowd = Crowd {
    about: "multigets of 2,000 × 4 kB, read at 3 MB/s",
    clients: 200,
    memory_mib: 1024,
    reads: 2000,
    stored: 200_000,
    value_bytes: 4000,
    bytes_per_sec: 3e6,
    pause: Duration::ZERO,
};

const CROWDS: [Crowd; 4] = [
    READERS,
    Crowd {
        about: "multigets of 15,000 × 100 B",
        clients: 100,
        reads: 15_000,
        value_bytes: 100,
        bytes_per_sec: f64::INFINITY,
        ..READERS
    },
    Crowd {
        about: "multigets of 50 × 1 MB at `-m 64`, read after 3 s",
        clients: 1,
        memory_mib: 64,
        reads: 50,
        stored: 50,
        value_bytes: 1_000_000,
        bytes_per_sec: f64::INFINITY,
        pause: Duration::from_secs(3),
    },
    Crowd {
        about: "sets of 4 MB, sent at 2 MB/s",
        clients: 20,
        reads: 0,
        stored: 300,
        value_bytes: 4_000_000,
        bytes_per_sec: 2e6,
        ..READERS
    },
];

struct Served {
    failed_clients: usize,
    longest_probe: Duration,
    peak_bytes: u64,
}

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    raise_file_limit();
    let flags = ["-c", "4096", "-I", "5m"].map(String::from);
    let tenfold = CROWDS.map(|crowd| Crowd { clients: 10 * crowd.clients, ..crowd });
    let small = Crowd { clients: 5, reads: 50, stored: 500, memory_mib: 64, ..READERS };
    let mut rows = Vec::new();
    for crowd in if lab.quick { vec![small] } else { [CROWDS, tenfold].concat() } {
        let label = format!("{} {}", crowd.clients, crowd.about);
        let served = lab.run_with(&flags, &label, crowd.memory_mib, |client, server| {
            let (failed_clients, longest_probe) = crowd.play(client, server.address)?;
            Ok(Served { failed_clients, longest_probe, peak_bytes: server.peak_memory()? })
        })?;
        let row = Row::new(label)
            .each("clients failed", 0, &served, |it| it.failed_clients as f64)
            .each("longest set, ms", 1, &served, |it| it.longest_probe.as_secs_f64() * 1e3)
            .each("peak MiB", 0, &served, |it| it.peak_bytes as f64 / MIB as f64);
        rows.push(row);
    }
    let mut notes = vec![format!(
        "At `-m 1024 -t {THREADS} -I 5m`, unless stated. Meanwhile another client sets \
         {PROBE_BYTES} bytes every {PROBE_PAUSE:?}."
    )];
    notes.append(&mut lab.notes);
    Ok(Table { title: "Crowds", heading: "clients", rows, notes })
}

impl Crowd {
    /// Returns how many clients failed, and the other client's longest wait.
    fn play(self, other: &mut Client, server: SocketAddr) -> Result<(usize, Duration), Error> {
        let key = keys(KEY_BYTES);
        (0..self.stored)
            .try_for_each(|it| other.store("set", &key(it), self.value_bytes, DAY_S))?;
        other.settle()?;
        let sockets = (0..self.clients).map(|_| TcpStream::connect(server));
        let sockets: Vec<_> =
            sockets.collect::<Result<_, _>>().map_err(Error::system("connect"))?;
        let requests: Vec<_> = (0..self.clients).map(|number| self.request(number)).collect();
        thread::scope(|scope| {
            let clients: Vec<_> = (sockets.into_iter().zip(&requests))
                .map(|(socket, request)| scope.spawn(move || self.talk(socket, request)))
                .collect();
            let mut longest = Duration::ZERO;
            while clients.iter().any(|client| !client.is_finished()) {
                let start = Instant::now();
                other.store("set", b"probe", PROBE_BYTES, DAY_S).and_then(|()| other.settle())?;
                longest = longest.max(start.elapsed());
                thread::sleep(PROBE_PAUSE);
            }
            let results = clients.into_iter().map(|client| client.join());
            Ok((results.filter(|result| !matches!(result, Ok(Ok(())))).count(), longest))
        })
    }

    /// Without the value of a set.
    fn request(self, client: u32) -> Vec<u8> {
        let key = keys(KEY_BYTES);
        if self.reads == 0 {
            return format!("set upload{client} 0 0 {}\r\n", self.value_bytes).into();
        }
        let numbers = (client * self.reads..).take(self.reads as usize);
        let list = numbers.flat_map(|number| [b" ".to_vec(), key(number % self.stored)].concat());
        [b"get".to_vec(), list.collect(), b"\r\n".to_vec()].concat()
    }

    fn talk(self, mut socket: TcpStream, request: &[u8]) -> io::Result<()> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        // Otherwise the kernel would take whole replies, and the server would see no slow reader.
        SockRef::from(&socket).set_recv_buffer_size(PIECE_BYTES)?;
        socket.write_all(request)?;
        thread::sleep(self.pause);
        let (mut piece, start) = (vec![b'v'; PIECE_BYTES], Instant::now());
        let keep_pace = |bytes: usize| {
            let due = Duration::from_secs_f64(bytes as f64 / self.bytes_per_sec);
            thread::sleep(due.saturating_sub(start.elapsed()));
        };
        let value_bytes = self.value_bytes as usize;
        if self.reads == 0 {
            for sent in (0..value_bytes).step_by(PIECE_BYTES) {
                keep_pace(sent);
                socket.write_all(&piece[..PIECE_BYTES.min(value_bytes - sent)])?;
            }
            socket.write_all(b"\r\n")?;
        }
        let end: &[u8] = if self.reads == 0 { b"STORED\r\n" } else { b"END\r\n" };
        let (mut tail, mut received) = (Vec::new(), 0);
        while !tail.ends_with(end) {
            let bytes = socket.read(&mut piece)?;
            tail.extend_from_slice(&piece[bytes.saturating_sub(end.len())..bytes]);
            tail.drain(..tail.len().saturating_sub(end.len()));
            received += bytes;
            if bytes == 0 || piece.starts_with(b"SERVER_ERROR") && received == bytes {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            keep_pace(received);
        }
        Ok(())
    }
}
