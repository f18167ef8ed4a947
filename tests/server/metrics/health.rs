//! A core that really stands still: its thread is halted, as by a debugger.

use std::{env, io, ptr};

use super::site::{Reply, Site, get};
use crate::procfs;
use crate::support::client::Client;
use crate::support::driver::{Driver, skip};
use crate::support::time::wait_until;

crate::on_each_driver!(a_stuck_core_is_named_until_it_runs_again);

fn a_stuck_core_is_named_until_it_runs_again(driver: Driver) {
    let site = Site::start(&format!("--io {}", driver.name()));
    assert_eq!(site.get("/healthz").body, "ok\n");
    let Some(halted) = HaltedThread::of(&site, "core-2") else { return };

    // More scrapes than there is room for, all waiting for that core.
    let ask = |path| {
        let mut client = Client::connect(site.address);
        client.send(get(path));
        client
    };
    let _crowd: Vec<_> = (0..40).map(|_| ask("/metrics")).collect();
    // On a loaded machine, another core may be late too.
    wait_until("only that core is blamed", || {
        let [health, status, metrics] = ["/healthz", "/status.json", "/metrics"].map(ask);
        let [health, status, metrics] =
            [health, status, metrics].map(|mut it| Reply::read(&mut it));
        let scrape = metrics.samples();
        assert_eq!([health.status, status.status, metrics.status], [503, 503, 200]);
        assert_eq!(scrape["memcached_up"], 0.0);
        let stuck =
            [0, 1, 2, 3].map(|it| scrape[&format!("corecache_shard_stuck{{shard=\"{it}\"}}")]);
        health.body == "core 2 is stuck: no answer in 2 s\n" && stuck == [0.0, 0.0, 1.0, 0.0]
    });

    drop(halted);
    assert_eq!(site.get("/healthz").body, "ok\n");
    assert_eq!(site.scrape()["memcached_up"], 1.0);
}

/// Runs again when dropped.
struct HaltedThread(libc::pid_t);

#[allow(unsafe_code)]
impl HaltedThread {
    fn of(site: &Site, name: &str) -> Option<Self> {
        let threads = procfs::threads(site.server.process.pid());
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
