//! The connection flags say how to reach a server and log in to it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::error::Error;
use super::input::read_small_file;
use crate::client::Tls;
use crate::client::wire::{Address, Endpoint, Login, Names};
use crate::units::parse_nonzero_duration;

pub const PASSWORD_VARIABLE: &str = "CORECACHE_CTL_PASSWORD";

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
