//! What a replay counted.

use std::fmt;

use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Counts {
    pub requests: u64,
    pub gets: u64,
    pub misses: u64,
    /// Key and value, as the trace or the options size them.
    pub get_bytes: u64,
    pub missed_bytes: u64,
    pub refused_writes: u64,
}

#[derive(Serialize)]
pub struct Summary {
    #[serde(flatten)]
    counts: Counts,
    miss_ratio: Option<f64>,
    byte_miss_ratio: Option<f64>,
}

impl From<Counts> for Summary {
    fn from(counts: Counts) -> Self {
        let share = |part, whole| (whole > 0).then(|| part as f64 / whole as f64);
        Self {
            miss_ratio: share(counts.misses, counts.gets),
            byte_miss_ratio: share(counts.missed_bytes, counts.get_bytes),
            counts,
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |ratio: Option<f64>| ratio.map_or("-".into(), |ratio| format!("{ratio:.4}"));
        writeln!(f, "requests         {}", self.counts.requests)?;
        writeln!(f, "gets             {}", self.counts.gets)?;
        writeln!(f, "misses           {}", self.counts.misses)?;
        writeln!(f, "miss ratio       {}", show(self.miss_ratio))?;
        writeln!(f, "byte miss ratio  {}", show(self.byte_miss_ratio))?;
        writeln!(f, "refused writes   {}", self.counts.refused_writes)
    }
}
