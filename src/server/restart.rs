//! The cores' part in a warm restart: the load before they serve, and the save after they stop.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use crate::io::Wiring;
use crate::protocol::time::Clock;
use crate::restart::{Load, MemoryFile, Moment};
use crate::worker::Worker;

/// Lets a core serve, once it has filled its shard and dropped this.
pub struct Release {
    load: Option<Arc<Load>>,
    _under_way: Sender<()>,
}

impl Release {
    pub fn fill(self, shard: usize, worker: &mut Worker) {
        self.load.iter().for_each(|load| load.fill(shard, &mut worker.stores_mut()));
    }
}

/// Returns once the cores have loaded what the file holds. After an error, none has served.
pub fn release_cores(
    wiring: &Wiring,
    cores: Vec<Sender<Release>>,
    mut file: Option<&mut MemoryFile>,
) -> Result<(), String> {
    let take = |file: &mut &mut MemoryFile| {
        let (now, clock) = present(wiring);
        file.take(cores.len(), &now, clock)
    };
    let load = file.as_mut().map(take).transpose()?.flatten().map(Arc::new);
    let (under_way, all_done) = mpsc::channel();
    for core in cores {
        let _ = core.send(Release { load: load.clone(), _under_way: under_way.clone() });
    }
    drop(under_way);
    let _ = all_done.recv();
    load.zip(file).into_iter().for_each(|(load, file)| load.report(file.path()));
    Ok(())
}

/// `workers` are those of all cores, whose drivers have stopped.
pub fn save(wiring: &Wiring, mut workers: Vec<Worker>, file: MemoryFile) -> Result<(), String> {
    Worker::drain(&mut workers);
    let (now, clock) = present(wiring);
    let mut stores: Vec<_> = workers.iter_mut().flat_map(Worker::stores_mut).collect();
    stores.iter_mut().for_each(|store| store.set_clock(clock));
    file.save(&mut stores, now)
}

fn present(wiring: &Wiring) -> (Moment, Clock) {
    let mut timebase = wiring.timebase.clone();
    let (moment, secs) = Moment::of_this_second(|| timebase.elapsed());
    (moment, timebase.clock_at(Duration::from_secs(secs.into())))
}
