//! A disk that takes its time, ends transfers in any order, and perhaps damages what it holds.

use std::collections::HashMap;
use std::io;

use corecache::internal::flash::{Data, Transfer};
use corecache::internal::worker::{Job, Worker};
use fastrand::Rng;

use crate::faults::Fault;
use crate::world::World;

const SECTOR_BYTES: usize = 512;
const DELAY_STEPS_MAX: u32 = 200;
/// On both sides of the time after which a read counts as a miss.
const STALL_SECS_MAX: u32 = 10;

/// What a seed decides about the flash tier.
pub struct Flash {
    /// Otherwise no segment is ever used twice.
    is_small: bool,
    /// One transfer in so many goes wrong.
    transfers_per_fault: Option<u32>,
    has_slow_path: bool,
    options: String,
}

impl Flash {
    /// It leaves the sequence of `rng` as it is.
    pub fn choose(rng: &Rng, has_pressure: bool) -> Option<Self> {
        let rng = &mut Rng::with_seed(!rng.get_seed());
        // Without pressure, only its age moves an item.
        let age_secs = [0, 0, 1, u32::MAX][rng.usize(..3 + usize::from(has_pressure))];
        let (size, rate) = ([0, 0, 200][rng.usize(..3)], [0, 1, 1, 3][rng.usize(..4)]);
        let low_ttl = 10 * rng.u32(..2);
        (rng.u32(..5) < 2).then(|| Self {
            is_small: has_pressure || rng.bool(),
            transfers_per_fault: (rng.u32(..3) == 0).then(|| rng.u32(20..400)),
            has_slow_path: rng.u32(..3) == 0,
            options: format!("-oext_item_age={age_secs},ext_item_size={size},ext_recache_rate={rate},ext_low_ttl={low_ttl}"),
        })
    }

    pub fn flags(&self, cores: usize) -> Vec<String> {
        let mebibytes = if self.is_small { cores.div_ceil(6) } else { 100_000 };
        let slow = self.has_slow_path.then(|| format!("-oext_path=slow:{mebibytes}m:old"));
        [self.options.clone(), format!("-oext_path=fast:{mebibytes}m")]
            .into_iter()
            .chain(slow)
            .collect()
    }

    pub fn is_lossy(&self) -> bool {
        self.is_small || self.transfers_per_fault.is_some()
    }
}

/// By file and sector. What was never written reads as zeros.
#[derive(Default)]
pub struct Disk(HashMap<(usize, u64), Box<[u8; SECTOR_BYTES]>>);

/// Those of one core, each with the step at which it ends. Only then does it take effect.
#[derive(Default)]
pub struct Transfers(Vec<(u32, Job)>);

fn goes_wrong(world: &mut World) -> bool {
    let flash = world.scenario.flash.as_ref().expect("only flash has transfers");
    flash.transfers_per_fault.is_some_and(|chances| world.one_in(chances))
}

impl Transfers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_ended(&self, step: u32) -> bool {
        self.0.iter().any(|&(end, _)| end <= step)
    }

    pub fn begin(&mut self, worker: &mut Worker, world: &mut World) {
        while let Some(job) = worker.clients.next_job() {
            let is_stalled = goes_wrong(world) && world.one_in(8);
            world.faults.add(Fault::StalledDisk, is_stalled);
            let steps = match is_stalled {
                true => world.rng.u32(..STALL_SECS_MAX * world.scenario.steps_per_second),
                false => world.rng.u32(..DELAY_STEPS_MAX) >> world.rng.u32(..6),
            };
            self.0.push((world.time.step + steps, job));
        }
    }

    pub fn report(&mut self, worker: &mut Worker, world: &mut World) {
        while let Some(at) = self.0.iter().rposition(|&(end, _)| end <= world.time.step) {
            world.faults.add(Fault::ReorderedTransfer, at > 0);
            let (_, mut job) = self.0.remove(at);
            let result = carry_out(&mut job.transfer, world);
            worker.clients.finish_job(job, result);
        }
    }
}

fn carry_out(transfer: &mut Transfer, world: &mut World) -> io::Result<()> {
    let (file, first) = (transfer.file, transfer.offset / SECTOR_BYTES as u64);
    let is_aligned = |bytes: usize| bytes.is_multiple_of(SECTOR_BYTES);
    assert!(is_aligned(transfer.offset as usize) && is_aligned(transfer.bytes().as_ptr().addr()));
    assert!(is_aligned(transfer.bytes().len()) && !transfer.bytes().is_empty());
    let (has_failed, flips) = (goes_wrong(world), goes_wrong(world));
    let sectors = transfer.bytes().len() / SECTOR_BYTES;
    match &mut transfer.data {
        Data::Read(buffer) => {
            for (sector, number) in buffer.as_bytes_mut().chunks_mut(SECTOR_BYTES).zip(first..) {
                sector.copy_from_slice(
                    world.disk.0.get(&(file, number)).map_or(&[0; SECTOR_BYTES], |it| &**it),
                );
            }
        }
        Data::Write(buffer) => {
            let is_torn = has_failed || goes_wrong(world);
            world.faults.add(Fault::TornWrite, is_torn);
            for (sector, number) in buffer.as_bytes().as_chunks().0.iter().zip(first..) {
                if !is_torn || world.rng.bool() {
                    world.disk.0.insert((file, number), Box::new(*sector));
                }
            }
        }
    }
    let victim = (file, first + world.rng.u64(..sectors as u64));
    if let Some(sector) = world.disk.0.get_mut(&victim).filter(|_| flips) {
        sector[world.rng.usize(..SECTOR_BYTES)] ^= 1 << world.rng.u32(..8);
        world.faults.add(Fault::BitFlip, true);
    }
    world.faults.add(Fault::DiskError, has_failed);
    if has_failed { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
}
