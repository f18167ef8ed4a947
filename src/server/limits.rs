//! `-k` and `-r`: locked memory and core dumps.

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{
    DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit,
};

use crate::config::Process;

/// Before the server starts, since `-u` gives up the right to raise a hard limit.
pub fn raise(process: &Process) -> Result<(), &'static str> {
    if process.locks_memory {
        maximize(Resource::Memlock);
    }
    if process.dumps_core && maximize(Resource::Core) == Some(0) {
        return Err("-r: the hard limit on core dumps is 0, and this user cannot raise it");
    }
    Ok(())
}

/// Once the server has its memory and its user.
pub fn apply(process: &Process) {
    // A change of user turns core dumps off.
    if process.dumps_core
        && let Err(error) = set_dumpable_behavior(DumpableBehavior::Dumpable)
    {
        log::warn!("-r: cannot allow core dumps: {error}");
    }
    if process.locks_memory {
        // On fault, because far more addresses are reserved than -m lets be touched.
        let mut flags = MlockAllFlags::CURRENT | MlockAllFlags::ONFAULT;
        // Under a limit, locking what is yet to come would make an allocation fail some day.
        flags.set(MlockAllFlags::FUTURE, getrlimit(Resource::Memlock).current.is_none());
        if let Err(error) = mlockall(flags) {
            log::warn!("-k: memory is not locked, which needs `ulimit -l unlimited`: {error}");
        }
    }
}

/// Returns the limit now in force, where `None` is unlimited.
fn maximize(resource: Resource) -> Option<u64> {
    let _ = [None, getrlimit(resource).maximum]
        .into_iter()
        .any(|limit| setrlimit(resource, Rlimit { current: limit, maximum: limit }).is_ok());
    getrlimit(resource).current
}
