//! A directory in which servers run, for tests of their files.

use std::path::PathBuf;
use std::process::Command;

use tempfile::{TempDir, tempdir};

use super::server::{Server, corecache};

pub struct Site {
    pub directory: TempDir,
    /// They come before those of each server.
    flags: &'static str,
}

impl Site {
    pub fn new() -> Self {
        Self::with_flags("")
    }

    pub fn with_flags(flags: &'static str) -> Self {
        Self { directory: tempdir().unwrap(), flags }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn command(&self, flags: &str) -> Command {
        let mut command = corecache(&format!("{} {flags}", self.flags));
        command.current_dir(&self.directory);
        command
    }

    pub fn start(&self, flags: &str) -> Server {
        Server::spawn(&mut self.command(flags))
    }

    pub fn restart(&self, server: Server, flags: &str) -> Server {
        stop(server);
        self.start(flags)
    }
}

/// Returns the log.
pub fn stop(mut server: Server) -> String {
    server.process.signal(libc::SIGTERM);
    assert_eq!(server.process.wait().code(), Some(0));
    server.process.log().join("\n")
}
