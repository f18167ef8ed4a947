//! What a server process is subject to from its first instruction.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::sched_setaffinity;

use crate::bench::cpus::Cpus;

/// Keeps the child on `cpus`, and has it killed when the calling thread ends, however that happens.
pub fn confine(command: &mut Command, cpus: &Cpus) {
    let mask = cpus.mask();
    let before_exec = move || {
        sched_setaffinity(None, &mask)?;
        Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(before_exec) };
}
