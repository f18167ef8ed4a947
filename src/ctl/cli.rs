//! The command line, and the files that it names.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::Resettable::Reset;
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::commands::{KeyArgs, SetArgs};
use super::error::Error;
use super::output::Format;
use super::pool::Pool;
use super::{health, top, warm};
use crate::client::Tls;
use crate::client::wire::{Address, Endpoint, Login, Names};
use crate::units::parse_nonzero_duration;

pub const PASSWORD_VARIABLE: &str = "CORECACHE_CTL_PASSWORD";
const FILE_BYTES_MAX: u64 = 4 << 20;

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
    /// Copy one server's items to another, hottest first
    Warm(warm::Args),
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Access {
    /// The longest wait for a connection or a reply
    #[arg(long, global = true, value_name = "TIME", default_value = "5s")]
    #[arg(value_parser = parse_nonzero_duration)]
    timeout: Duration,
    /// PEM file of the authorities to trust at tls:// addresses [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// PEM file of a client certificate and its chain
    #[arg(long, global = true, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// PEM file of the client's key [default: the --tls-cert file]
    #[arg(long, global = true, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The name that a server's certificate must hold [default: the address's host]
    #[arg(long, global = true, value_name = "NAME")]
    tls_name: Option<String>,
    /// Log in as this user, with the password of --password-file or $CORECACHE_CTL_PASSWORD
    #[arg(long, global = true, value_name = "NAME", env = "CORECACHE_CTL_USER")]
    user: Option<String>,
    /// A file whose first line is the password
    #[arg(long, global = true, value_name = "FILE")]
    password_file: Option<PathBuf>,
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

impl Access {
    pub fn endpoints(&self, addresses: &[Address]) -> Result<Vec<Endpoint>, Error> {
        let names_tls = self.tls_ca.is_some() || self.tls_cert.is_some() || self.tls_name.is_some();
        let tls = match addresses.iter().any(Address::is_tls) {
            true => Some(self.tls()?),
            // Going on would send in the clear what was meant to be encrypted.
            false if names_tls => {
                return Err(Error::Local("the --tls flags need an address with tls://".into()));
            }
            false => None,
        };
        let login = match (&self.user, &self.password_file) {
            (Some(user), file) => Some(login(user, file.as_deref(), PASSWORD_VARIABLE)?),
            (None, Some(_)) => return Err(Error::Local("--password-file needs --user".into())),
            (None, None) => None,
        };
        let endpoint = |address: &Address| Endpoint {
            address: address.clone(),
            tls: tls.clone(),
            login: login.clone(),
            timeout: self.timeout,
            names: Names::default(),
        };
        Ok(addresses.iter().map(endpoint).collect())
    }

    fn tls(&self) -> Result<Tls, Error> {
        let mut tls = match &self.tls_ca {
            Some(path) => Tls::trusting(&read_small_file(path)?)
                .map_err(Error::cannot(format!("use {path:?}")))?,
            None => Tls::system().map_err(Error::cannot("do without --tls-ca"))?,
        };
        if let Some(chain) = &self.tls_cert {
            let key = self.tls_key.as_ref().unwrap_or(chain);
            let with_identity = tls.with_identity(&read_small_file(chain)?, &read_small_file(key)?);
            tls = with_identity.map_err(Error::cannot(format!("use {key:?} with {chain:?}")))?;
        }
        Ok(self.tls_name.iter().try_fold(tls, |tls, name| tls.with_server_name(name))?)
    }
}

/// Without a file, the password is in the environment's `variable`.
pub fn login(user: &str, password_file: Option<&Path>, variable: &str) -> Result<Login, Error> {
    let text = match password_file {
        Some(path) => read_small_file(path)?,
        None => std::env::var_os(variable)
            .map(OsString::into_vec)
            .ok_or_else(|| Error::Local(format!("--user needs --password-file or ${variable}")))?,
    };
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    Ok(Login::new(user, text.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default())?)
}

fn read_small_file(path: &Path) -> Result<Vec<u8>, Error> {
    File::open(path)
        .and_then(|file| read_up_to(file, FILE_BYTES_MAX))
        .map_err(Error::cannot(format!("read {path:?}")))
}

pub fn read_up_to(source: impl Read, bytes_max: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(bytes_max + 1).read_to_end(&mut bytes)? as u64 > bytes_max {
        return Err(std::io::Error::other(format!("it is larger than {} MiB", bytes_max >> 20)));
    }
    Ok(bytes)
}
