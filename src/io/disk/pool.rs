//! Threads that wait for the disks, so that no core has to.

use std::io;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use crossbeam_queue::SegQueue;

use super::files::Disks;
use crate::worker::Job;

const THREADS: usize = 16;
const STACK_BYTES: usize = 128 << 10;

type Done = (Job, io::Result<()>);

/// The cores bound what they leave here.
pub struct DiskPool {
    jobs: Option<Sender<(usize, Job)>>,
    /// By core.
    done: Arc<[SegQueue<Done>]>,
    threads: Vec<JoinHandle<()>>,
}

impl DiskPool {
    /// `wake` is given the core whose job is done.
    pub fn start(
        disks: &Arc<Disks>,
        cores: usize,
        wake: impl Fn(usize) + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, inbox) = mpsc::channel::<(usize, Job)>();
        let (inbox, done) =
            (Arc::new(Mutex::new(inbox)), (0..cores).map(|_| SegQueue::new()).collect());
        let mut pool = Self { jobs: Some(jobs), done, threads: Vec::new() };
        for number in 0..THREADS {
            let (disks, inbox, done, wake) =
                (disks.clone(), inbox.clone(), pool.done.clone(), wake.clone());
            let serve = move || {
                let next = || inbox.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
                while let Some((core, mut job)) = next() {
                    let result = disks.carry_out(&mut job.transfer);
                    done[core].push((job, result));
                    wake(core);
                }
            };
            let thread =
                thread::Builder::new().name(format!("disk-{number}")).stack_size(STACK_BYTES);
            pool.threads.push(thread.spawn(serve)?);
        }
        Ok(pool)
    }

    pub fn submit(&self, core: usize, job: Job) {
        // The threads end only with the pool.
        let _ = self.jobs.as_ref().map(|jobs| jobs.send((core, job)));
    }

    pub fn next_done(&self, core: usize) -> Option<Done> {
        self.done[core].pop()
    }
}

impl Drop for DiskPool {
    /// The files stay locked until the threads have ended.
    fn drop(&mut self) {
        self.jobs = None;
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
