//! A thread that really stands still: it is halted, as by a debugger.

use std::{env, io, ptr};

use crate::procfs;
use crate::support::driver::skip;
use crate::support::server::Server;

/// Runs again when dropped.
pub struct HaltedThread(libc::pid_t);

#[allow(unsafe_code)]
impl HaltedThread {
    pub fn of(server: &Server, name: &str) -> Option<Self> {
        let threads = procfs::threads(server.process.pid());
        let thread = threads.iter().find(|thread| thread.name() == name).expect("the thread");
        let id = thread.numbers("Pid")[0] as libc::pid_t;
        if let Err(error) = Self::trace(libc::PTRACE_SEIZE, id) {
            assert!(env::var_os("CI").is_none(), "CI may not skip: ptrace: {error}");
            skip(&format!("the kernel refuses ptrace: {error}"));
            return None;
        }
        Self::trace(libc::PTRACE_INTERRUPT, id).expect("a seized thread");
        // SAFETY: waitpid accepts a null status.
        assert_eq!(unsafe { libc::waitpid(id, ptr::null_mut(), libc::__WALL) }, id);
        Some(Self(id))
    }

    fn trace(request: libc::c_uint, id: libc::pid_t) -> io::Result<()> {
        let none = ptr::null_mut::<libc::c_void>();
        // SAFETY: the requests used here touch no memory, and the thread is our own child's.
        match unsafe { libc::ptrace(request as _, id, none, none) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for HaltedThread {
    fn drop(&mut self) {
        let _ = Self::trace(libc::PTRACE_DETACH, self.0);
    }
}
