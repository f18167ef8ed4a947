//! Cores, a disk that can be held up or broken, and clients that read all that they are sent.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use crate::config::Config;
use crate::flash::{Data, Transfer};
use crate::stats::Counter;
use crate::stats::flash::FlashCount;
use crate::worker::{ConnectionId, Job, Rig, Worker};

pub struct Lab {
    pub rig: Rig,
    pub files: [Vec<u8>; 2],
    /// Of core 0, on which all clients are.
    pub replies: HashMap<ConnectionId, Vec<u8>>,
    pub main: ConnectionId,
    /// The transfers for which this holds stay in `held`, with their cores.
    pub holds: fn(&Transfer) -> bool,
    pub held: Vec<(usize, Job)>,
    pub fails: fn(&Transfer) -> bool,
    /// By file.
    pub reads: [usize; 2],
}

/// No two keys have the same.
pub fn value_of(key: &str, bytes: usize) -> Vec<u8> {
    format!("<{key}>").bytes().cycle().take(bytes).collect()
}

pub fn hit(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("VALUE {key} 0 {}\r\n", value.len()).as_bytes(), value, b"\r\nEND\r\n"].concat()
}

pub fn is_read(transfer: &Transfer) -> bool {
    matches!(transfer.data, Data::Read(_))
}

impl Lab {
    pub fn new(flags: &str) -> Self {
        let mut rig = Rig::new(Config::from_args(flags.split(' ')).unwrap()).unwrap();
        let (main, (files, replies, held, reads)) = (rig.connect(0).unwrap(), Default::default());
        Self { rig, files, replies, main, holds: |_| false, held, fails: |_| false, reads }
    }

    fn carry_out(&mut self, core: usize, mut job: Job) {
        let (transfer, fails) = (&mut job.transfer, self.fails);
        let (file, start) = (&mut self.files[transfer.file], transfer.offset as usize);
        let range = start..start + transfer.bytes().len();
        file.resize(file.len().max(range.end), 0);
        self.reads[transfer.file] += usize::from(is_read(transfer));
        let result = if fails(transfer) { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) };
        match &mut transfer.data {
            _ if result.is_err() => {}
            Data::Read(buffer) => buffer.as_bytes_mut().copy_from_slice(&file[range]),
            Data::Write(buffer) => file[range].copy_from_slice(buffer.as_bytes()),
        }
        self.rig.workers[core].clients.finish_job(job, result);
    }

    /// Until all cores rest.
    pub fn run(&mut self) {
        loop {
            for core in 0..self.rig.workers.len() {
                self.rig.step(core, |id, piece| self.replies.entry(id).or_default().extend(piece));
                while let Some(job) = self.rig.workers[core].clients.next_job() {
                    match (self.holds)(&job.transfer) {
                        true => self.held.push((core, job)),
                        false => self.carry_out(core, job),
                    }
                }
            }
            if !self.rig.workers.iter().any(Worker::has_work) {
                return;
            }
        }
    }

    pub fn release_disk(&mut self) {
        self.holds = |_| false;
        std::mem::take(&mut self.held)
            .into_iter()
            .for_each(|(core, job)| self.carry_out(core, job));
        self.run();
    }

    pub fn pass_secs(&mut self, secs: u32) {
        for _ in 0..secs {
            self.rig.clock.secs += 1;
            let uptime = Duration::from_secs(self.rig.clock.secs.into());
            self.rig.workers.iter_mut().for_each(|worker| worker.set_uptime(uptime));
            self.run();
        }
    }

    pub fn send(&mut self, id: ConnectionId, input: impl AsRef<[u8]>) {
        self.rig.workers[0].clients.receive(id, input.as_ref());
        self.run();
    }

    /// On a new connection.
    pub fn begin(&mut self, input: impl AsRef<[u8]>) -> ConnectionId {
        let id = self.rig.connect(0).unwrap();
        self.send(id, input);
        id
    }

    pub fn take(&mut self, id: ConnectionId) -> Vec<u8> {
        self.replies.remove(&id).unwrap_or_default()
    }

    pub fn ask(&mut self, input: impl AsRef<[u8]>) -> Vec<u8> {
        self.send(self.main, input);
        self.take(self.main)
    }

    pub fn set(&mut self, key: &str, value: &[u8]) {
        let line = format!("ms {key} {}\r\n", value.len());
        assert_eq!(self.ask([line.as_bytes(), value, b"\r\n"].concat()), b"HD\r\n");
    }

    pub fn fill(&mut self, prefix: &str, numbers: impl Iterator<Item = usize>, bytes: usize) {
        numbers
            .map(|it| format!("{prefix}{it}"))
            .for_each(|key| self.set(&key, &value_of(&key, bytes)));
    }

    /// How many of the keys are there. None may have a wrong value.
    pub fn hits(
        &mut self,
        prefix: &str,
        numbers: impl Iterator<Item = usize>,
        bytes: usize,
    ) -> usize {
        let is_hit = |key: &String| {
            let reply = self.ask(format!("get {key}\r\n"));
            assert!(reply == b"END\r\n" || reply == hit(key, &value_of(key, bytes)), "{key}");
            reply != b"END\r\n"
        };
        numbers.map(|it| format!("{prefix}{it}")).filter(is_hit).count()
    }

    pub fn count(&mut self, count: FlashCount) -> usize {
        self.rig.workers.iter_mut().map(|it| Rig::count_flash(it, count) as usize).sum()
    }

    pub fn evictions(&mut self) -> usize {
        self.rig.workers.iter_mut().map(|it| Rig::count(it, Counter::Evictions) as usize).sum()
    }
}
