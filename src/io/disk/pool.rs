//! Threads that wait for the disks, so that no core has to.
//!
//! Each file has a queue and threads of its own, so a disk that stalls takes none from another.

use std::io;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use crossbeam_queue::SegQueue;

/// Shared out among the files, within the bounds for each.
const THREADS: usize = 32;
const FILE_THREADS_MIN: usize = 2;
const FILE_THREADS_MAX: usize = 16;
const STACK_BYTES: usize = 128 << 10;

type Done<J> = (J, io::Result<()>);

/// The cores bound what they leave here.
pub struct DiskPool<J> {
    /// By file.
    jobs: Vec<Sender<(usize, J)>>,
    /// By core.
    done: Arc<[SegQueue<Done<J>>]>,
    threads: Vec<JoinHandle<()>>,
}

impl<J: Send + 'static> DiskPool<J> {
    /// `wake` is given the core whose job is done.
    pub fn start(
        (files, cores): (usize, usize),
        carry_out: impl Fn(&mut J) -> io::Result<()> + Clone + Send + 'static,
        wake: impl Fn(usize) + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let done = (0..cores).map(|_| SegQueue::new()).collect();
        let mut pool = Self { jobs: Vec::new(), done, threads: Vec::new() };
        for _ in 0..files {
            let (jobs, inbox) = mpsc::channel::<(usize, J)>();
            let inbox = Arc::new(Mutex::new(inbox));
            pool.jobs.push(jobs);
            for _ in 0..(THREADS / files).clamp(FILE_THREADS_MIN, FILE_THREADS_MAX) {
                let (carry_out, inbox, done, wake) =
                    (carry_out.clone(), inbox.clone(), pool.done.clone(), wake.clone());
                let serve = move || {
                    let next = || inbox.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
                    while let Some((core, mut job)) = next() {
                        let result = carry_out(&mut job);
                        done[core].push((job, result));
                        wake(core);
                    }
                };
                let thread = thread::Builder::new().name(format!("disk-{}", pool.threads.len()));
                pool.threads.push(thread.stack_size(STACK_BYTES).spawn(serve)?);
            }
        }
        Ok(pool)
    }

    pub fn submit(&self, core: usize, file: usize, job: J) {
        // The threads end only with the pool.
        let _ = self.jobs[file].send((core, job));
    }

    pub fn next_done(&self, core: usize) -> Option<Done<J>> {
        self.done[core].pop()
    }
}

impl<J> Drop for DiskPool<J> {
    /// The files stay locked until the threads have ended.
    fn drop(&mut self) {
        self.jobs.clear();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

#[test]
fn a_stalled_file_holds_up_no_other() {
    let (stall, (wake, woken)) = (Arc::new(Mutex::new(())), mpsc::channel());
    let carry_out = {
        let stall = stall.clone();
        move |file: &mut usize| {
            drop((*file == 1).then(|| stall.lock()));
            Ok(())
        }
    };
    let pool = DiskPool::start((2, 3), carry_out, move |core| _ = wake.send(core)).unwrap();
    let _stalled = stall.lock().unwrap();
    (0..2 * THREADS).for_each(|_| pool.submit(0, 1, 1));
    pool.submit(2, 0, 0);
    assert_eq!(woken.recv_timeout(std::time::Duration::from_secs(30)), Ok(2));
    assert!(matches!(pool.next_done(2), Some((0, Ok(())))) && pool.next_done(0).is_none());
}
