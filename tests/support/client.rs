//! A blocking text-protocol client that panics on a time-out or on a reply it did not expect.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread;

use super::data::{parse_number, printable, store_command};
use super::time::PATIENCE;

pub struct Client {
    stream: BufReader<TcpStream>,
    /// The latest request, for failure messages.
    last_sent: String,
}

/// One hit of a `get` or `gets`.
pub struct Item {
    pub key: String,
    pub flags: u32,
    pub value: Vec<u8>,
    pub cas: Option<u64>,
}

/// Bytes in and out.
impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect_timeout(&address, PATIENCE).expect("connect");
        stream.set_nodelay(true).expect("TCP_NODELAY");
        stream.set_read_timeout(Some(PATIENCE)).expect("time-out");
        stream.set_write_timeout(Some(PATIENCE)).expect("time-out");
        Self { stream: BufReader::with_capacity(1 << 16, stream), last_sent: String::new() }
    }

    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    pub fn try_send(&mut self, request: impl AsRef<[u8]>) -> io::Result<()> {
        self.last_sent = printable(request.as_ref());
        self.socket().write_all(request.as_ref())
    }

    #[track_caller]
    pub fn send(&mut self, request: impl AsRef<[u8]>) {
        let result = self.try_send(request);
        self.unwrap_io(result);
    }

    /// Waits for a byte or for the close, and takes nothing. All earlier replies must have been read.
    pub fn has_reply(&self) -> bool {
        loop {
            match self.socket().peek(&mut [0]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                peeked => return peeked.is_ok_and(|bytes| bytes > 0),
            }
        }
    }

    pub fn half_close(&self) {
        self.socket().shutdown(Shutdown::Write).expect("shutdown");
    }

    /// The next line, without its CRLF.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let mut line = Vec::new();
        let result = self.stream.read_until(b'\n', &mut line);
        self.unwrap_io(result);
        let Some(line) = line.strip_suffix(b"\r\n") else {
            panic!("no whole line after {}: {}", self.last_sent, printable(&line));
        };
        String::from_utf8_lossy(line).into_owned()
    }

    /// The next line of a dump or a watch, some of which end without a carriage return.
    #[track_caller]
    pub fn read_bare_line(&mut self) -> String {
        let mut line = String::new();
        let result = self.stream.read_line(&mut line);
        assert!(self.unwrap_io(result) > 0, "closed after {}", self.last_sent);
        line.trim_end().to_owned()
    }

    #[track_caller]
    pub fn read_bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let result = self.stream.read_exact(&mut bytes);
        self.unwrap_io(result);
        bytes
    }

    /// A data block of `len` bytes, without its CRLF.
    #[track_caller]
    pub fn read_block(&mut self, len: usize) -> Vec<u8> {
        let block = self.read_bytes(len);
        self.expect("\r\n");
        block
    }

    /// Everything up to the server's close or reset.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        match self.stream.read_to_end(&mut rest) {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
            result => _ = self.unwrap_io(result),
        }
        rest
    }

    /// Reads exactly `reply`. A wrong byte fails at once, not after a time-out.
    #[track_caller]
    pub fn expect(&mut self, reply: impl AsRef<[u8]>) {
        let reply = reply.as_ref();
        let mut matched = 0;
        while matched < reply.len() {
            let wanted = &reply[matched..];
            let (got, problem) = match self.stream.fill_buf() {
                Ok([]) => (&[][..], "the server closed".to_owned()),
                Ok(got) => (got, "wrong reply".to_owned()),
                // A read with a time-out is not restarted after another test's `SIGCHLD`.
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => (&[][..], error.to_string()),
            };
            let same = got.iter().zip(wanted).take_while(|(a, b)| a == b).count();
            if got.is_empty() || same < got.len().min(wanted.len()) {
                let from = same.saturating_sub(100);
                panic!(
                    "{problem} at byte {}\n    sent {}\nexpected {}\n     got {}",
                    matched + same,
                    self.last_sent,
                    printable(&wanted[from..]),
                    printable(&got[from..]),
                );
            }
            self.stream.consume(same);
            matched += same;
        }
    }

    /// Reads exactly `reply` and then the end of the stream.
    #[track_caller]
    pub fn expect_last(&mut self, reply: impl AsRef<[u8]>) {
        self.expect(reply);
        let rest = self.read_until_closed();
        assert!(rest.is_empty(), "before the close: {}", printable(&rest));
    }

    /// Sends `request`, reads `reply`, and checks that nothing more comes and the stream is in step.
    #[track_caller]
    pub fn check(&mut self, request: impl AsRef<[u8]>, reply: impl AsRef<[u8]>) {
        self.send(request);
        self.expect(reply);
        self.expect_in_step();
    }

    /// [`Self::check`] for a pipeline so long that both directions must flow at once.
    #[track_caller]
    pub fn check_duplex(&mut self, request: &[u8], reply: &[u8]) {
        self.last_sent = printable(request);
        let mut writer = self.socket().try_clone().expect("dup");
        thread::scope(|scope| {
            scope.spawn(move || writer.write_all(request).expect("send the pipeline"));
            self.expect(reply);
        });
        self.expect_in_step();
    }

    /// Sends `request` and returns the first line of its reply.
    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> String {
        self.send(request);
        self.read_line()
    }

    #[track_caller]
    fn expect_in_step(&mut self) {
        let result = self.socket().write_all(b"mn\r\n");
        self.unwrap_io(result);
        self.expect("MN\r\n");
    }

    #[track_caller]
    fn unwrap_io<T>(&self, result: io::Result<T>) -> T {
        match result {
            Ok(value) => value,
            Err(error) => panic!("{error} after sending {}", self.last_sent),
        }
    }
}

/// Whole commands.
impl Client {
    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        self.send(store_command("set", key, value.as_ref()));
        self.expect("STORED\r\n");
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.send(format!("get {key}\r\n"));
        let mut items = self.read_items();
        assert!(items.len() <= 1 && items.iter().all(|item| item.key == key));
        items.pop().map(|item| item.value)
    }

    /// The value and CAS token of a key that must be present.
    #[track_caller]
    pub fn gets(&mut self, key: &str) -> (Vec<u8>, u64) {
        self.send(format!("gets {key}\r\n"));
        let item = self.read_items().pop().expect("a hit");
        (item.value, item.cas.expect("a CAS token"))
    }

    /// The item's CAS token, read without counting as an access.
    #[track_caller]
    pub fn cas_of(&mut self, key: &str) -> u64 {
        self.ask_number(&format!("mg {key} u c\r\n"), "HD c")
    }

    /// Sends `request`, whose reply must be `prefix` and then a number.
    #[track_caller]
    pub fn ask_number(&mut self, request: &str, prefix: &str) -> u64 {
        let reply = self.ask(request);
        match reply.strip_prefix(prefix).map(str::parse) {
            Some(Ok(number)) => number,
            _ => panic!("{request:?} got {reply:?}, not {prefix:?} and a number"),
        }
    }

    /// Sends `request`, whose reply must be `HD t` and about `seconds`.
    #[track_caller]
    pub fn check_ttl_reply(&mut self, request: &str, seconds: u64) {
        let ttl = self.ask_number(request, "HD t");
        let plausible = seconds - PATIENCE.as_secs()..=seconds + 2;
        assert!(plausible.contains(&ttl), "{request:?}: {ttl}, not {seconds}");
    }

    #[track_caller]
    pub fn check_ttl(&mut self, key: &str, seconds: u64) {
        self.check_ttl_reply(&format!("mg {key} u t\r\n"), seconds);
    }

    /// Reads the hits of one retrieval, and its `END`.
    #[track_caller]
    pub fn read_items(&mut self) -> Vec<Item> {
        let mut items = Vec::new();
        loop {
            let line = self.read_line();
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["END"] => return items,
                ["VALUE", key, flags, len, ref cas @ ..] if cas.len() <= 1 => items.push(Item {
                    flags: flags.parse().expect("flags"),
                    key: key.to_owned(),
                    value: self.read_block(len.parse().expect("a length")),
                    cas: cas.first().map(|cas| parse_number(cas.as_bytes())),
                }),
                _ => panic!("{line:?} in the reply to {}", self.last_sent),
            }
        }
    }

    /// The reply to `command`, which is `stats` or one of its subcommands.
    #[track_caller]
    pub fn stats(&mut self, command: &str) -> HashMap<String, String> {
        self.send(format!("{command}\r\n"));
        let mut stats = HashMap::new();
        loop {
            let line = self.read_line();
            match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["END"] => return stats,
                ["STAT", name, value] => {
                    let earlier = stats.insert(name.to_owned(), value.to_owned());
                    assert_eq!(earlier, None, "{name} is listed twice");
                }
                _ => panic!("{line:?} in the reply to {command}"),
            }
        }
    }

    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        let value = self.stats("stats").remove(name);
        parse_number(value.unwrap_or_else(|| panic!("no stat {name}")).as_bytes())
    }

    /// Checks that the reply to `command` has each of the `expected` names and values.
    #[track_caller]
    pub fn check_stats(&mut self, command: &str, expected: &[(&str, &str)]) {
        let stats = self.stats(command);
        for &(name, value) in expected {
            assert_eq!(stats.get(name).map(String::as_str), Some(value), "{name}");
        }
    }
}
