//! The options that choose which server programs to start.

use std::path::PathBuf;
use std::{env, io};

use clap::Args;

use super::{Flags, Program};
use crate::bench::error::Error;

#[derive(Args)]
pub struct CorecacheArgs {
    /// The corecache to start [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    corecache: Option<PathBuf>,
    /// Pass ARG to corecache, as in --corecache-arg=--io=epoll. May be repeated
    #[arg(long = "corecache-arg", value_name = "ARG", allow_hyphen_values = true)]
    corecache_args: Vec<String>,
}

impl CorecacheArgs {
    pub fn program(&self, extra_args: &[String]) -> Result<Program, Error> {
        Ok(Program {
            name: "corecache",
            path: self.path().map_err(Error::system("find corecache"))?,
            flags: Flags::Memcached,
            extra_args: [extra_args, &self.corecache_args].concat(),
        })
    }

    fn path(&self) -> io::Result<PathBuf> {
        match &self.corecache {
            Some(path) => Ok(path.clone()),
            None => Ok(env::current_exe()?.with_file_name("corecache")),
        }
    }
}

#[derive(Args)]
pub struct ProgramArgs {
    #[command(flatten)]
    corecache: CorecacheArgs,
    /// The memcached to start [default: the one on PATH, if any]
    #[arg(long, value_name = "PATH")]
    memcached: Option<PathBuf>,
    /// Measure corecache alone
    #[arg(long, conflicts_with = "memcached")]
    no_memcached: bool,
}

impl ProgramArgs {
    /// corecache, then memcached if there is one.
    pub fn programs(&self, for_corecache: &[String]) -> Result<Vec<Program>, Error> {
        let corecache = self.corecache.program(for_corecache)?;
        let memcached = self.memcached().map(|path| Program {
            name: "memcached",
            path,
            flags: Flags::Memcached,
            // It refuses to run as root without this, and ignores it otherwise.
            extra_args: vec!["-u".into(), "root".into()],
        });
        Ok([corecache].into_iter().chain(memcached).collect())
    }

    fn memcached(&self) -> Option<PathBuf> {
        if self.no_memcached || self.memcached.is_some() {
            return self.memcached.clone();
        }
        env::split_paths(&env::var_os("PATH")?)
            .map(|directory| directory.join("memcached"))
            .find(|path| path.is_file())
    }
}
