//! A server process under test: starting it, reading its peak memory, and ending it.

#[allow(unsafe_code)]
mod confine;
mod programs;

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

pub use programs::ProgramArgs;

use crate::bench::cpus::Cpus;
use crate::bench::error::{Error, Quoted, shown_path};
use confine::confine;

const START_LIMIT: Duration = Duration::from_secs(10);
const START_POLL: Duration = Duration::from_millis(20);
const LOG_LINES: usize = 16;

/// A program that speaks memcached's protocol and takes its flags.
pub struct Program {
    pub name: &'static str,
    pub path: PathBuf,
    pub extra_args: Vec<String>,
}

/// A running [`Program`], killed on drop.
pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    /// What it answers to `version`, escaped.
    pub version: String,
    child: Child,
    /// The first lines of its stderr.
    log: Receiver<Vec<u8>>,
}

impl Server {
    pub fn start(
        program: &Program,
        cpus: &Cpus,
        threads: usize,
        memory_mib: u32,
    ) -> Result<Self, Error> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .and_then(|listener| listener.local_addr())
            .map_err(Error::system("find a free port"))?;
        let mut command = Command::new(&program.path);
        command
            .args(["-l", &address.ip().to_string()])
            .args(["-p", &address.port().to_string()])
            .args(["-m", &memory_mib.to_string()])
            .args(["-t", &threads.to_string()])
            .args(&program.extra_args)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        confine(&mut command, cpus);
        let action = format!("start {}", shown_path(&program.path));
        let mut child = command.spawn().map_err(Error::system(action))?;
        let mut server = Self {
            name: program.name,
            address,
            version: String::new(),
            log: follow(child.stderr.take().expect("stderr is piped")),
            child,
        };
        server.version = server.await_version()?;
        Ok(server)
    }

    fn await_version(&mut self) -> Result<String, Error> {
        let deadline = Instant::now() + START_LIMIT;
        loop {
            thread::sleep(START_POLL);
            self.check_alive()?;
            match ask_version(self.address) {
                Ok(version) => return Ok(version),
                Err(_) if Instant::now() < deadline => {}
                Err(error) => {
                    return Err(self.problem(format!("did not answer in {START_LIMIT:?}: {error}")));
                }
            }
        }
    }

    /// Names the server in the error of a run, or tells of its death if that was the cause.
    pub fn blame(&mut self, error: Error) -> Error {
        // A dying process closes its sockets a moment before it can be waited for.
        thread::sleep(Duration::from_millis(100));
        match self.check_alive() {
            Ok(()) => self.problem(format!("failed a run: {error}")),
            Err(death) => death,
        }
    }

    fn check_alive(&mut self) -> Result<(), Error> {
        let Ok(Some(status)) = self.child.try_wait() else {
            return Ok(());
        };
        let next_line = || self.log.recv_timeout(Duration::from_millis(500)).ok();
        let lines: Vec<_> = std::iter::from_fn(next_line).take(LOG_LINES).collect();
        let said = Quoted::new(&lines.join(&b' '));
        Err(self.problem(format!("ended ({status}), saying {said}")))
    }

    fn problem(&self, problem: String) -> Error {
        Error::Process { server: self.name.to_owned(), problem }
    }

    /// The next line that the server has logged, escaped.
    pub fn logged_line(&self) -> Option<String> {
        Some(self.log.try_recv().ok()?.escape_ascii().to_string())
    }

    pub fn process_id(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that the process has had resident, in bytes.
    pub fn peak_memory(&self) -> Result<u64, Error> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))
            .map_err(Error::system("read the status of a server"))?;
        let field = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kib = field.and_then(|field| field.trim_end_matches("kB").trim().parse::<u64>().ok());
        kib.map(|kib| kib << 10).ok_or_else(|| self.problem("has no VmHWM in its status".into()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

/// Reads to the end, dropping what nobody takes, so that a talkative server never blocks.
fn follow(stderr: ChildStderr) -> Receiver<Vec<u8>> {
    let (sender, receiver) = mpsc::sync_channel(LOG_LINES);
    thread::spawn(move || {
        for line in BufReader::new(stderr).split(b'\n').map_while(Result::ok) {
            let _ = sender.try_send(line);
        }
    });
    receiver
}

fn ask_version(address: SocketAddr) -> io::Result<String> {
    const LIMIT: Duration = Duration::from_secs(1);
    let mut socket = TcpStream::connect_timeout(&address, LIMIT)?;
    socket.set_read_timeout(Some(LIMIT))?;
    socket.write_all(b"version\r\n")?;
    let mut line = Vec::new();
    BufReader::new(socket.take(100)).read_until(b'\n', &mut line)?;
    match line.trim_ascii_end().strip_prefix(b"VERSION ") {
        Some(version) => Ok(version.escape_ascii().to_string()),
        None => Err(io::Error::other(format!("it said {}", Quoted::new(&line)))),
    }
}
