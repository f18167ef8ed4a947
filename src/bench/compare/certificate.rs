//! A self-signed certificate for 127.0.0.1, whose files last as long as it does.

use std::fs;
use std::io;

use tempfile::TempDir;

use crate::bench::error::Error;
use crate::bench::transport::tls::Trust;

const CHAIN: &str = "chain.pem";
const KEY: &str = "key.pem";

pub struct Certificate {
    directory: TempDir,
    pub trust: Trust,
}

impl Certificate {
    pub fn generate() -> Result<Self, Error> {
        let directory = write_files().map_err(Error::system("make a certificate"))?;
        Ok(Self { trust: Trust::in_file(&directory.path().join(CHAIN))?, directory })
    }

    /// The flags that have corecache or memcached serve it.
    pub fn server_args(&self) -> [String; 3] {
        let [chain, key] = [CHAIN, KEY].map(|name| self.directory.path().join(name));
        let files = format!("ssl_chain_cert={},ssl_key={}", chain.display(), key.display());
        ["-Z".into(), "-o".into(), files]
    }
}

fn write_files() -> io::Result<TempDir> {
    let made =
        rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).map_err(io::Error::other)?;
    let directory = tempfile::tempdir()?;
    fs::write(directory.path().join(CHAIN), made.cert.pem())?;
    fs::write(directory.path().join(KEY), made.signing_key.serialize_pem())?;
    Ok(directory)
}
