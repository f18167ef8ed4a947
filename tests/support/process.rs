//! A child process that cannot outlive its test.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::time::{PATIENCE, wait_until};

/// Kills the child on drop, and shows its stderr if the test is failing.
pub struct Process {
    child: Child,
    stderr: Receiver<String>,
    log: Vec<String>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let pipe = BufReader::new(child.stderr.take().expect("stderr is piped"));
        let (sender, stderr) = mpsc::channel();
        // Always drained, so that a talkative child never blocks on a full pipe.
        thread::spawn(move || {
            pipe.split(b'\n').map_while(Result::ok).try_for_each(|line| {
                sender.send(without_time(&String::from_utf8_lossy(&line)).into())
            })
        });
        let log = Vec::new();
        Self { child, stderr, log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The stderr lines read so far.
    pub fn log(&self) -> &[String] {
        &self.log
    }

    /// For a test that expects a panic in it.
    pub fn take_log(&mut self) -> Vec<String> {
        std::mem::take(&mut self.log)
    }

    /// The next stderr line, or `None` once the child has exited.
    pub fn next_log_line(&mut self) -> Option<&str> {
        match self.stderr.recv_timeout(PATIENCE) {
            Ok(line) => self.log.push(line),
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => panic!("the process neither logged nor exited"),
        }
        self.log.last().map(String::as_str)
    }

    /// The first stderr line that holds `text`, whether it has come already or not.
    #[track_caller]
    pub fn wait_for_line(&mut self, text: &str) -> String {
        loop {
            if let Some(line) = self.log.iter().find(|line| line.contains(text)) {
                return line.clone();
            }
            assert!(self.next_log_line().is_some(), "the process exited without saying {text:?}");
        }
    }

    #[allow(unsafe_code)]
    pub fn signal(&mut self, signal: libc::c_int) {
        assert_eq!(self.exit_status(), None, "the process has already exited");
        let pid = self.pid().try_into().expect("a pid fits pid_t");
        // SAFETY: kill takes no pointers, and the pid is that of our child, not yet reaped.
        assert_eq!(unsafe { libc::kill(pid, signal) }, 0);
    }

    /// Waits for the exit and reads the rest of the log.
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process exits", || self.exit_status().is_some());
        while self.next_log_line().is_some() {}
        self.exit_status().expect("the process has exited")
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("waitpid on our own child")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        while let Ok(line) = self.stderr.recv_timeout(PATIENCE) {
            self.log.push(line);
        }
        let log = self.log.join("\n");
        if thread::panicking() {
            eprintln!("stderr of process {}:\n{log}", self.pid());
        } else {
            // A thread can die without any client of this test noticing.
            assert!(!log.contains("panicked"), "the process panicked:\n{log}");
        }
    }
}

fn without_time(line: &str) -> &str {
    let stamped = line.split_once(' ').filter(|(first, _)| humantime::parse_rfc3339(first).is_ok());
    stamped.map_or(line, |(_, rest)| rest)
}

/// For tests with hundreds of connections, which run side by side.
pub fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.map_or(8192, |most| most.min(8192));
    let current = limit.current.map(|current| current.max(wanted));
    setrlimit(Resource::Nofile, Rlimit { current, ..limit }).expect("within the hard limit");
}
