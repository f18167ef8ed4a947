//! The thread that touches fresh memory just before the cores need it.
//!
//! The kernel clears a huge page at its first touch, which takes milliseconds in a virtual machine.
//! A core that did so itself would hold up all its clients meanwhile.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use crate::shard::Cache;
use crate::sys;

pub struct Toucher {
    thread: Option<JoinHandle<()>>,
    is_stopping: Arc<AtomicBool>,
}

impl Toucher {
    pub fn start(cache: &Arc<Cache>) -> std::io::Result<Self> {
        let (is_stopping, cpus) = (Arc::new(AtomicBool::new(false)), sys::allowed_cpus()?);
        let (own_cache, must_stop) = (cache.clone(), is_stopping.clone());
        let thread = thread::Builder::new().name("toucher".into()).spawn(move || {
            let mut current_node = None;
            // Memory comes from the NUMA node of the CPU that first touches it.
            let mut move_to = |node| {
                if current_node.replace(node) != Some(node) {
                    let own: Vec<_> = cpus.iter().copied().filter(|&it| is_on(it, node)).collect();
                    let _ = sys::allow_cpus(&own);
                }
            };
            while !must_stop.load(SeqCst) {
                for space in 0..own_cache.tenants.spaces() {
                    own_cache.pool(space).touch_ahead(&mut move_to);
                }
                thread::park();
            }
        })?;
        let _ = cache.tenants.toucher.set(thread.thread().clone());
        Ok(Self { thread: Some(thread), is_stopping })
    }
}

fn is_on(cpu: usize, node: usize) -> bool {
    Path::new(&format!("/sys/devices/system/cpu/cpu{cpu}/node{node}")).exists()
}

impl Drop for Toucher {
    fn drop(&mut self) {
        self.is_stopping.store(true, SeqCst);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
