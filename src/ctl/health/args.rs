//! The flags of `health` say how long to watch and what to warn of.

use std::path::PathBuf;
use std::time::Duration;

use crate::units::{parse_duration, parse_share};

#[derive(clap::Args)]
pub struct Args {
    /// How long to watch. With 0, rates run from the history's last sample or the server's start
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_duration)]
    pub(super) sample: Duration,
    /// Keep samples in this file between runs, to find odd minutes and the trend of growth
    #[arg(long, value_name = "FILE")]
    pub(super) history: Option<PathBuf>,
    /// Warn of a lower hit ratio, such as 0.9 or 90%. With --history, forecast when the pool will fall below it
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub(super) min_hit_ratio: Option<f64>,
    /// Warn of more evictions a second on one server
    #[arg(long, value_name = "RATE")]
    pub(super) max_evictions: Option<u64>,
}
