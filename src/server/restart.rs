//! The cores' part in a warm restart: the load before they serve, and the save after they stop.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::flash::FlashRun;
use crate::fleet::Fleet;
use crate::io::Wiring;
use crate::protocol::time::Clock;
use crate::region::Region;
use crate::restart::{Load, MemoryFile, Moment};
use crate::worker::Worker;

/// Lets a core fill its shard, and then serve.
pub struct Release {
    load: Option<Arc<Load>>,
    under_way: Sender<()>,
    /// Closed when the core may serve.
    gate: Receiver<()>,
}

impl Release {
    pub fn fill(self, shard: usize, wiring: &Wiring) {
        // Other cores may serve before this one has caught up, so it keeps its claim until then.
        let mut turn = wiring.shared.hub.claim(shard).expect("no core serves yet");
        let stores = &mut turn.shard().stores().collect::<Vec<_>>();
        self.load.into_iter().for_each(|load| load.fill(shard, stores));
        drop(self.under_way);
        let _ = self.gate.recv();
        let mut timebase = wiring.timebase.clone();
        turn.shard().follow_fleet(timebase.clock_at(timebase.elapsed()), usize::MAX);
        wiring.shared.call_shard(shard);
    }
}

/// The cores serve once this is dropped.
pub struct Loaded {
    pub has_items: bool,
    _gates: Vec<Sender<()>>,
}

/// Returns once the cores have loaded what the file holds. After an error, none has served.
pub fn load_cores(
    wiring: &Wiring,
    cores: Vec<Sender<Release>>,
    mut file: Option<&mut MemoryFile>,
    flash: Option<&FlashRun>,
) -> Result<Loaded, String> {
    let take = |file: &mut &mut MemoryFile| {
        let (now, clock) = present(wiring);
        file.take(cores.len(), &now, clock)
    };
    let mut load = file.as_mut().map(take).transpose()?.flatten();
    if let Some((load, disks)) = load.as_mut().zip(flash.map(|it| it.disks.clone())) {
        load.disk = Some(Box::new(move |transfer| disks.carry_out(transfer)));
    }
    let load = load.map(Arc::new);
    let (under_way, all_done) = mpsc::channel();
    let release = |core: Sender<Release>| {
        let (opener, gate) = mpsc::channel();
        let _ = core.send(Release { load: load.clone(), under_way: under_way.clone(), gate });
        opener
    };
    let loaded =
        Loaded { has_items: load.is_some(), _gates: cores.into_iter().map(release).collect() };
    drop(under_way);
    let _ = all_done.recv();
    load.zip(file).into_iter().for_each(|(load, file)| load.report(file.path()));
    Ok(loaded)
}

/// `workers` are those of all cores, whose drivers have stopped.
pub fn save(
    wiring: &Wiring,
    mut workers: Vec<Worker>,
    (fleet, region, flash): (Option<Fleet>, Option<Region>, Option<&FlashRun>),
    mut file: MemoryFile,
) -> Result<(), String> {
    // In this order, the log has every flush that the cores took, and they all that it counts.
    Worker::drain(&mut workers);
    file.regions = region.and_then(Region::leave).unwrap_or_default();
    if let Some(fleet) = fleet {
        file.fleet = fleet.leave().ok_or("the cache is not saved: gossip failed")?;
    }
    let (now, clock) = present(wiring);
    let turns = (0..workers.len()).map(|shard| wiring.shared.hub.claim_at_rest(shard));
    let mut turns: Vec<_> =
        turns.collect::<Option<_>>().ok_or("the cache is not saved: a core failed")?;
    turns.iter_mut().for_each(|turn| _ = turn.shard().follow_fleet(clock, usize::MAX));
    let mut stores: Vec<_> = turns.iter_mut().flat_map(|turn| turn.shard().stores()).collect();
    stores.iter_mut().for_each(|store| store.items.set_clock(clock));
    file.flash = flash.map(|flash| flash.finish(&mut stores));
    file.save(&mut stores, now)
}

fn present(wiring: &Wiring) -> (Moment, Clock) {
    let mut timebase = wiring.timebase.clone();
    let (moment, secs) = Moment::of_this_second(|| timebase.elapsed());
    (moment, timebase.clock_at(Duration::from_secs(secs.into())))
}
