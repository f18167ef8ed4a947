//! `-d`: going to the background, while whoever started the server still learns if that worked.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use rustix::process::{WaitOptions, setsid, waitpid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::config::Config;
use crate::sys;

pub enum Side {
    /// With the status to exit with. The child serves, or has said why it does not.
    Parent(Option<u8>),
    Child(Daemon),
}

/// A child that still has its parent's standard error, for the errors of the start.
pub struct Daemon {
    parent: PipeWriter,
    null: File,
    /// `None` keeps standard error.
    log: Option<File>,
}

/// Must come before any thread is started. The parent's status is `None` if a signal ended the child.
pub fn fork(config: &mut Config) -> io::Result<Side> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    let log = match &config.process.log_file {
        Some(path) => Some(
            (File::options().append(true).create(true).mode(0o640).open(path))
                .map_err(|error| io::Error::other(format!("logfile {path:?}: {error}")))?,
        ),
        None if config.verbosity > 0 => None,
        None => Some(null.try_clone()?),
    };
    let (mut child, parent) = io::pipe()?;
    if let Some(pid) = sys::fork()? {
        drop(parent);
        if child.read_exact(&mut [0]).is_ok() {
            return Ok(Side::Parent(Some(0)));
        }
        let status = waitpid(Some(pid), WaitOptions::empty())?;
        let code = status.and_then(|(_, status)| status.exit_status()?.try_into().ok());
        return Ok(Side::Parent(code));
    }
    setsid()?;
    // A core file goes to the working directory. Otherwise, keep no file system busy.
    if !config.process.dumps_core {
        config.anchor_paths()?;
        std::env::set_current_dir("/")?;
    }
    Ok(Side::Child(Daemon { parent, null, log }))
}

impl Daemon {
    /// Lets go of the terminal, and lets the parent exit.
    pub fn detach(mut self) -> io::Result<()> {
        log::logger().flush();
        dup2_stdin(&self.null)?;
        dup2_stdout(&self.null)?;
        self.log.iter().try_for_each(dup2_stderr)?;
        // A parent that has gone is no reason to stop serving.
        let _ = self.parent.write_all(&[0]);
        Ok(())
    }
}
