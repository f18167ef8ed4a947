//! The values that flags take.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use crate::sys::CPUS_MAX;
use crate::units::parse_size;

pub fn path_from_environment(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from)
}

#[derive(Clone)]
pub struct CpuList(pub Vec<usize>);

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Off,
    /// As the kernel takes it: 0 is any free port.
    On(u16),
}

pub fn number<T>(text: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: FromStr + PartialOrd + Display,
{
    let number = text.trim().parse().ok().filter(|number| range.contains(number));
    number
        .ok_or_else(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
}

pub fn within<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| number(text, range.clone())
}

pub fn port(text: &str) -> Result<Port, String> {
    Ok(match number(text, -1..=i32::from(u16::MAX))? {
        0 => Port::Off,
        port => Port::On(port.try_into().unwrap_or(0)),
    })
}

pub fn mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text.trim(), 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| "expected permissions in octal, such as 770".into())
}

pub fn factor(text: &str) -> Result<f64, String> {
    let factor = text.trim().parse().ok().filter(|&f: &f64| f > 1.0 && f.is_finite());
    factor.ok_or_else(|| "expected a number above 1, such as 1.25".into())
}

pub fn delimiter(text: &str) -> Result<u8, String> {
    match text.trim().as_bytes() {
        &[byte] => Ok(byte),
        _ => Err("expected one ASCII character".into()),
    }
}

pub fn item_bytes(text: &str) -> Result<usize, String> {
    let bytes = Some(size(text, 0)?).filter(|bytes| (1 << 10..=1 << 30).contains(bytes));
    bytes.ok_or_else(|| "expected a size from 1k to 1024m".into())
}

pub fn mebibytes(text: &str) -> Result<usize, String> {
    size(text, 20)
}

pub fn write_budget(text: &str) -> Result<u64, String> {
    let bytes = Some(parse_size(text, 1 << 20)?).filter(|&bytes| bytes >= 1 << 20);
    bytes.ok_or_else(|| "expected a size of at least 1m".into())
}

pub fn slab_bytes(text: &str) -> Result<usize, String> {
    let bytes = Some(size(text, 0)?).filter(|bytes| (1..=1 << 20).contains(bytes));
    bytes.ok_or_else(|| "expected a size from 1 to 1m".into())
}

fn size(text: &str, default_shift: u32) -> Result<usize, String> {
    parse_size(text, 1 << default_shift)?.try_into().map_err(|_| "too large".into())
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
