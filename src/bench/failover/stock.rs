//! A stock Python client, which reaches the nodes through corecache-proxy.

use std::collections::HashMap;
use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fs, thread};

use tokio::sync::oneshot;

use super::args::Scenario;
use super::nodes::Nodes;
use crate::bench::cpus::Cpus;
use crate::bench::error::{Error, shown_path};
use crate::bench::server::{Flags, Program, Server};

pub struct Stock {
    python: Child,
    requests: Mutex<(ChildStdin, u64)>,
    /// `None` once the program has ended.
    callers: Arc<Mutex<Option<Callers>>>,
    _proxy: Mutex<Server>,
    pub proxy_address: SocketAddr,
}

type Callers = HashMap<u64, oneshot::Sender<Option<Vec<u8>>>>;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Stock {
    /// Both programs get the CPUs of the calling thread, as a sidecar shares its application's.
    pub fn start(python: &Path, nodes: &Nodes, scenario: Scenario) -> Result<Self, Error> {
        let proxy = start_proxy(nodes, scenario)?;
        let mut command = Command::new(python);
        command.args(["-c", include_str!("stock_client.py"), &proxy.address.to_string()]);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut python = spawned.map_err(Error::system(format!("start {}", shown_path(python))))?;
        let (requests, answers) =
            python.stdin.take().zip(python.stdout.take()).expect("both are piped");
        let callers = Arc::new(Mutex::new(Some(Callers::new())));
        thread::spawn({
            let callers = callers.clone();
            move || hand_out(answers, &callers)
        });
        Ok(Self {
            python,
            requests: (requests, 0).into(),
            callers,
            proxy_address: proxy.address,
            _proxy: proxy.into(),
        })
    }

    /// Returns the value that a `get` has found. A call that fails is a miss.
    pub async fn call(&self, verb: &str, key: &str, value: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let (caller, answer) = oneshot::channel();
        {
            let (pipe, number) = &mut *lock(&self.requests);
            *number += 1;
            lock(&self.callers).as_mut().map(|callers| callers.insert(*number, caller));
            let mut line = format!("{number} {verb} {key} ");
            value.iter().for_each(|byte| _ = write!(line, "{byte:02x}"));
            pipe.write_all((line + "\n").as_bytes())?;
        }
        answer.await.map_err(|_| io::Error::other("Python has ended; does it have pymemcache?"))
    }
}

impl Drop for Stock {
    fn drop(&mut self) {
        if self.python.kill().is_ok() {
            let _ = self.python.wait();
        }
    }
}

fn hand_out(answers: ChildStdout, callers: &Mutex<Option<Callers>>) {
    for line in BufReader::new(answers).lines().map_while(Result::ok) {
        let (number, hex) = line.split_once(' ').unwrap_or_default();
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        let value: Option<Vec<u8>> = (0..hex.len()).step_by(2).map(byte).collect();
        if let Some(caller) = number.parse().ok().and_then(|it| lock(callers).as_mut()?.remove(&it))
        {
            let _ = caller.send(value.filter(|it| !it.is_empty()));
        }
    }
    *lock(callers) = None;
}

fn start_proxy(nodes: &Nodes, scenario: Scenario) -> Result<Server, Error> {
    let directory = tempfile::tempdir().map_err(Error::system("make a temporary directory"))?;
    let (replicas, timeout_secs) = (nodes.setup.replicas(), scenario.timeout.as_secs_f64());
    let mut text =
        format!("[pools.main]\nreplicas = {replicas}\ntimeout = {timeout_secs}\nnodes = [\n");
    for node in nodes.pool() {
        let _ = writeln!(text, "{{ address = {:?}, name = {:?} }},", node.address(), node.name());
    }
    let file = directory.path().join("proxy.toml");
    fs::write(&file, text + "]\n").map_err(Error::system("write the proxy's file"))?;
    let program = Program {
        name: "corecache-proxy",
        path: nodes.program.path.with_file_name("corecache-proxy"),
        flags: Flags::Proxy,
        extra_args: vec![format!("--config={}", file.display())],
    };
    Server::start(&program, &Cpus::allowed().map_err(Error::system("read the CPU affinity"))?, 2, 0)
}
