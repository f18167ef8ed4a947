//! The values that flags take.

use std::net::{SocketAddr, ToSocketAddrs};

use crate::sys::CPUS_MAX;

#[derive(Clone)]
pub struct CpuList(pub Vec<usize>);

pub fn bytes(text: &str) -> Result<usize, String> {
    size(text, 0)
}

pub fn mebibytes(text: &str) -> Result<usize, String> {
    size(text, 20)
}

fn size(text: &str, default_shift: u32) -> Result<usize, String> {
    let units = [(['k', 'K'], 10), (['m', 'M'], 20), (['g', 'G'], 30)];
    let with_unit = units.iter().find_map(|&(unit, shift)| Some((text.strip_suffix(unit)?, shift)));
    let (digits, shift) = with_unit.unwrap_or((text, default_shift));
    let number: usize =
        digits.parse().map_err(|_| "expected a whole number, and perhaps k, m or g")?;
    number.checked_mul(1 << shift).ok_or_else(|| "too large".into())
}

pub fn cpu_list(text: &str) -> Result<CpuList, String> {
    let mut cpus = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        match (first.parse::<usize>(), last.parse()) {
            (Ok(first), Ok(last)) if first <= last && last < CPUS_MAX => cpus.extend(first..=last),
            _ => return Err("expected CPU numbers and ranges, such as 0-3,8".into()),
        }
    }
    Ok(CpuList(cpus))
}

pub fn address(text: &str, port: u16) -> Result<SocketAddr, String> {
    let host = text.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(text);
    let addresses = text.to_socket_addrs().or_else(|_| (host, port).to_socket_addrs());
    let address = addresses.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    address.ok_or_else(|| format!("-l (listen): {text:?} is not an address or a known host"))
}
