//! The command line.

use std::ffi::OsString;

use clap::builder::Resettable::Reset;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::access::Access;
use super::commands::{KeyArgs, SetArgs};
use super::error::Error;
use super::output::Format;
use super::pool::Pool;
use super::{health, rebalance, top, warm};
use crate::client::wire::Address;

/// Looks into corecache and memcached servers, and copies one to another.
#[derive(Parser)]
#[command(name = "corecache-ctl", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print JSON, one document a line
    #[arg(long, global = true)]
    json: bool,
    /// HOST[:PORT], tls://HOST[:PORT] or a socket's path. Repeat it, or use commas, for a pool
    #[arg(short, long = "server", value_name = "ADDRESS", value_delimiter = ',')]
    #[arg(env = "CORECACHE_CTL_SERVERS", default_value = "127.0.0.1:11211")]
    servers: Vec<Address>,
    /// Work on the live nodes of the fleet that the servers belong to
    #[arg(long, global = true)]
    pub fleet: bool,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a key's value, from every server that holds it
    Get(KeyArgs),
    /// Store a value on one server
    Set(SetArgs),
    /// Delete a key from every server
    Delete(KeyArgs),
    /// Print a page of statistics
    Stats {
        /// Such as settings, slabs, shards, latency, hotkeys, mrc or tenants
        page: Vec<OsString>,
    },
    /// Invalidate the keys that start with a prefix, on every server (corecache only)
    FlushPrefix { prefix: OsString },
    /// Invalidate the items that carry a tag, on every server (corecache only)
    FlushTag { tag: OsString },
    /// Show the servers live
    Top(top::Args),
    /// Check the servers. Exits with 0 for ok, 1 warning, 2 critical, 3 unknown
    Health(health::Args),
    /// Propose weights for a pool's nodes that even out their load
    Rebalance(rebalance::Args),
    /// Copy one server's items to another, hottest first
    Warm(warm::Args),
}

impl Cli {
    /// `--server` may stand on either side of the command. It is not one of clap's global flags,
    /// of which one side would silently replace the other.
    pub fn read() -> Result<Self, clap::Error> {
        let parser = Self::command();
        let flag = parser.get_arguments().find(|flag| flag.get_id() == "servers").cloned();
        let flag = flag.map(|flag| flag.env(Reset).default_value(Reset));
        let matches = parser
            .mut_subcommands(|it| if it.get_name() == "warm" { it } else { it.args(&flag) })
            .try_get_matches()?;
        let mut cli = Self::from_arg_matches(&matches)?;
        if let Some((_, command)) = matches.subcommand()
            && let Ok(Some(later)) = command.try_get_many::<Address>("servers")
        {
            if matches.value_source("servers") != Some(ValueSource::CommandLine) {
                cli.servers.clear();
            }
            cli.servers.extend(later.cloned());
        }
        Ok(cli)
    }

    pub fn format(&self) -> Format {
        if self.json { Format::Json } else { Format::Text }
    }

    pub fn pool(&self) -> Result<Pool, Error> {
        let pool = Pool::new(self.access.endpoints(&self.servers)?)?;
        if self.fleet { pool.fleet() } else { Ok(pool) }
    }
}
