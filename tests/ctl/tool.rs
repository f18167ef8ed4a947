//! Runs the tool, on pipes or on a terminal.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use serde_json::Value;

use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

pub fn server(flags: &str) -> Server {
    Server::spawn(&mut corecache(&format!("-t 2 {flags}")))
}

pub fn command(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache-ctl"));
    command.env_clear().stdin(Stdio::null());
    if !words.contains("--timeout") {
        command.args(["--timeout", "30s"]);
    }
    command.args(words.split_whitespace());
    command
}

pub fn ctl(words: impl AsRef<str>) -> Outcome {
    run(&mut command(words.as_ref()))
}

pub fn run(command: &mut Command) -> Outcome {
    let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdout(files[0].try_clone().unwrap()).stderr(files[1].try_clone().unwrap());
    let code = Running(command.spawn().unwrap()).exit_code();
    let [stdout, stderr] = files.map(|mut file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        bytes
    });
    Outcome { code, stdout, stderr: String::from_utf8(stderr).unwrap() }
}

struct Running(Child);

impl Running {
    fn exit_code(&mut self) -> i32 {
        wait_until("the tool exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code().expect("an exit, not a signal")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Outcome {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn text(&self, code: i32) -> String {
        let text = String::from_utf8_lossy(&self.stdout).into_owned();
        assert_eq!(self.code, code, "stdout: {text}\nstderr: {}", self.stderr);
        text
    }

    #[track_caller]
    pub fn json(&self, code: i32) -> Value {
        serde_json::from_str(&self.text(code)).expect("one JSON document")
    }

    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        self.text(2);
        assert_holds(&self.stderr, cause);
    }
}

#[track_caller]
pub fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// The tool on a pseudo-terminal.
pub struct Terminal {
    tool: Running,
    keyboard: File,
    screen: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Terminal {
    pub fn start(words: &str) -> Self {
        let (keyboard, device) = open_terminal();
        let mut command = command(words);
        command.stdin(device.try_clone().unwrap()).stdout(device.try_clone().unwrap());
        let tool = Running(command.stderr(device).spawn().unwrap());
        let screen = Arc::new(Mutex::new(Vec::new()));
        let (mut output, shown) = (keyboard.try_clone().unwrap(), screen.clone());
        let reader = thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(bytes @ 1..) = output.read(&mut buffer) {
                shown.lock().unwrap().extend(&buffer[..bytes]);
            }
        });
        Self { tool, keyboard, screen, reader }
    }

    pub fn wait_for(&self, text: &str) {
        wait_until(text, || String::from_utf8_lossy(&self.screen.lock().unwrap()).contains(text));
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// All that was written, once the tool has succeeded.
    pub fn finish(mut self) -> String {
        let code = self.tool.exit_code();
        wait_until("the terminal closes", || self.reader.is_finished());
        let screen = String::from_utf8(self.screen.lock().unwrap().clone()).unwrap();
        assert_eq!(code, 0, "{screen}");
        screen
    }
}

/// `openpty` would leak both ends into the processes that other tests start meanwhile.
#[allow(unsafe_code)]
fn open_terminal() -> (File, File) {
    let mut options = File::options();
    let master = options.read(true).write(true).custom_flags(libc::O_NOCTTY).open("/dev/ptmx");
    let master = master.expect("a pseudo-terminal");
    let size = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
    // SAFETY: `master` is open, `size` outlives its call, and the new descriptor has no other owner.
    unsafe {
        assert_eq!(libc::unlockpt(master.as_raw_fd()), 0);
        assert_eq!(libc::ioctl(master.as_raw_fd(), libc::TIOCSWINSZ, &size), 0);
        let device = libc::ioctl(master.as_raw_fd(), libc::TIOCGPTPEER, flags);
        assert!(device >= 0);
        (master, File::from_raw_fd(device))
    }
}
