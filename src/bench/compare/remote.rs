//! A server that is already running.

use std::str::FromStr;

#[derive(Clone)]
pub struct Remote {
    pub name: String,
    pub address: String,
}

impl FromStr for Remote {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, address) = text
            .split_once('=')
            .filter(|(name, address)| !name.is_empty() && address.contains(':'))
            .ok_or("expected NAME=HOST:PORT")?;
        Ok(Self { name: name.into(), address: address.into() })
    }
}
