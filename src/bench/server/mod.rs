//! A server process under test: starting it, reading its peak memory, and ending it.

#[allow(unsafe_code)]
mod confine;
mod programs;
mod shown;

use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};
use std::{fs, iter};

pub use confine::confine;
pub use programs::{CorecacheArgs, ProgramArgs};
pub use shown::shown_command;

use crate::bench::cpus::Cpus;
use crate::bench::error::{Error, Quoted, shown_path};
use crate::bench::load::Control;
use crate::bench::load::connect::Link;
use crate::bench::login;
use crate::bench::transport::tls::Trust;

const START_LIMIT: Duration = Duration::from_secs(10);
const START_POLL: Duration = Duration::from_millis(20);
const LOG_LINES: usize = 16;

/// A program that speaks memcached's protocol.
#[derive(Clone, PartialEq)]
pub struct Program {
    pub name: &'static str,
    pub path: PathBuf,
    pub flags: Flags,
    pub extra_args: Vec<String>,
}

/// How a program is told its address, memory and threads.
#[derive(Clone, Copy, PartialEq)]
pub enum Flags {
    Memcached,
    Pogocache,
    Floor,
    Proxy,
    /// A file says it all.
    None,
}

impl Flags {
    fn spell(self, address: SocketAddr, threads: usize, memory_mib: u32) -> String {
        let (host, port) = (address.ip(), address.port());
        match self {
            Self::Memcached => format!("-l {host} -p {port} -m {memory_mib} -t {threads}"),
            Self::Pogocache => {
                format!("-h {host} -p {port} --maxmemory {memory_mib}mb --threads {threads}")
            }
            Self::Floor => format!("floor -l {host} -p {port}"),
            Self::Proxy => format!("-l {host} -p {port} -t {threads}"),
            Self::None => String::new(),
        }
    }
}

/// A running [`Program`], killed on drop.
pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    /// What it answers to `version`, escaped.
    pub version: String,
    /// The command that started it, without directories.
    pub command: String,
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
        Self::start_with(program, cpus, threads, memory_mib, None)
    }

    /// `tls` is for a program whose flags turn TLS on.
    pub fn start_with(
        program: &Program,
        cpus: &Cpus,
        threads: usize,
        memory_mib: u32,
        tls: Option<&Trust>,
    ) -> Result<Self, Error> {
        Self::start_at(free_address()?, program, cpus, threads, memory_mib, tls)
    }

    pub fn start_at(
        address: SocketAddr,
        program: &Program,
        cpus: &Cpus,
        threads: usize,
        memory_mib: u32,
        tls: Option<&Trust>,
    ) -> Result<Self, Error> {
        let mut command = Command::new(&program.path);
        command
            .args(program.flags.spell(address, threads, memory_mib).split_whitespace())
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
            command: shown_command(iter::once(command.get_program()).chain(command.get_args())),
            log: follow(child.stderr.take().expect("stderr is piped")),
            child,
        };
        server.version = server.await_version(tls)?;
        Ok(server)
    }

    fn await_version(&mut self, tls: Option<&Trust>) -> Result<String, Error> {
        let deadline = Instant::now() + START_LIMIT;
        loop {
            thread::sleep(START_POLL);
            self.check_alive()?;
            match ask_version(self.address, tls) {
                Ok(version) => return Ok(version),
                Err(error) if error.to_string() == login::WANTED => return Ok("unknown".into()),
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

    pub fn check_alive(&mut self) -> Result<(), Error> {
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

pub fn free_address() -> Result<SocketAddr, Error> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    listener.and_then(|it| it.local_addr()).map_err(Error::system("find a free port"))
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

fn ask_version(address: SocketAddr, tls: Option<&Trust>) -> io::Result<String> {
    const LIMIT: Duration = Duration::from_secs(1);
    let mut socket = TcpStream::connect_timeout(&address, LIMIT)?;
    socket.set_read_timeout(Some(LIMIT))?;
    let session = tls.map(|trust| trust.shake_hands(&address.to_string(), &mut socket));
    Control::new(Link { session: session.transpose()?, socket }).version()
}
