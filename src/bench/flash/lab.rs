//! Starts the servers, all with the same flags and each on a new file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use super::file::FlashFile;
use super::subject::{Items, Subject};
use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::progress::Progress;
use crate::bench::server::{Program, Server};

const THREADS: usize = 2;

struct Scale {
    memory_mib: u32,
    file_size: &'static str,
    /// Each with its comma. memcached 1.6.18 wants them ahead of `ext_path`.
    options: &'static str,
    /// memcached moves no memory to the headers of flushed items during its first second or so.
    start_up: Duration,
    /// memcached's flushing thread sleeps for up to a second.
    quiet_period: Duration,
}

impl Scale {
    fn flash_options(&self, file: &Path) -> String {
        format!("{}ext_path={}:{}", self.options, file.display(), self.file_size)
    }
}

const FULL: Scale = Scale {
    memory_mib: 64,
    file_size: "2g",
    options: "",
    start_up: Duration::from_secs(2),
    quiet_period: Duration::from_millis(1100),
};
const QUICK: Scale = Scale {
    memory_mib: 16,
    file_size: "64m",
    // memcached's default pages are too large for so small a file.
    options: "ext_page_size=8,ext_wbuf_size=2,",
    start_up: Duration::ZERO,
    quiet_period: Duration::from_millis(20),
};

pub struct Settings {
    pub quick: bool,
    pub dir: PathBuf,
    pub runs: u32,
    pub fill_mb_per_s: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    Flash,
    RamOnly,
}

pub struct Lab {
    pub settings: Settings,
    pub progress: Progress,
    scale: Scale,
    programs: Vec<Program>,
    cpus: Cpus,
    versions: BTreeMap<&'static str, String>,
}

impl Lab {
    pub fn new(programs: Vec<Program>, settings: Settings) -> Result<Self, Error> {
        Ok(Self {
            scale: if settings.quick { QUICK } else { FULL },
            settings,
            progress: Progress::new(),
            programs,
            cpus: Cpus::allowed().map_err(Error::system("read the CPU affinity"))?,
            versions: BTreeMap::new(),
        })
    }

    /// The servers' flags, for a note.
    pub fn flags(&self) -> String {
        let options = self.scale.flash_options(Path::new("FILE"));
        format!("`-m {} -t {THREADS} -o {options}`", self.scale.memory_mib)
    }

    /// Returns corecache's result, then memcached's, of those that are measured.
    pub fn run<T>(
        &mut self,
        label: &str,
        items: Items,
        experiment: impl Fn(&mut Subject) -> Result<T, Error>,
    ) -> Result<Vec<(&'static str, T)>, Error> {
        let mut results = Vec::new();
        for program in self.programs.clone() {
            let mut subject = self.start(program, Tier::Flash, label, items)?;
            results.push((subject.server.name, subject.run(&experiment)?));
        }
        Ok(results)
    }

    /// On corecache alone, if it is measured.
    pub fn run_own<T>(
        &mut self,
        tier: Tier,
        label: &str,
        items: Items,
        experiment: impl Fn(&mut Subject) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let corecache = self.programs.iter().find(|program| program.name == "corecache").cloned();
        corecache.map(|it| self.start(it, tier, label, items)?.run(experiment)).transpose()
    }

    /// Runs `preparation` on each server, and leaves them all running.
    pub fn prepare(
        &mut self,
        label: &str,
        items: Items,
        preparation: impl Fn(&mut Subject) -> Result<(), Error>,
    ) -> Result<Vec<Subject>, Error> {
        let programs = self.programs.clone();
        let prepare = |program| {
            let mut subject = self.start(program, Tier::Flash, label, items)?;
            subject.run(&preparation).map(|()| subject)
        };
        programs.into_iter().map(prepare).collect()
    }

    fn start(
        &mut self,
        mut program: Program,
        tier: Tier,
        label: &str,
        items: Items,
    ) -> Result<Subject, Error> {
        self.progress.show(&format!("{label}: {}", program.name));
        let file = FlashFile::under(&self.settings.dir)?;
        if tier == Tier::Flash {
            program.extra_args.extend(["-o".into(), self.scale.flash_options(&file.path())]);
        }
        let server = Server::start(&program, &self.cpus, THREADS, self.scale.memory_mib)?;
        self.versions.entry(server.name).or_insert_with(|| server.version.clone());
        thread::sleep(self.scale.start_up);
        Subject::connect(server, file, items, self.scale.quiet_period)
    }

    /// The version that each server gave.
    pub fn finish(self) -> BTreeMap<&'static str, String> {
        self.versions
    }
}
