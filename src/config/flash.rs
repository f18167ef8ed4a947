//! `-o ext_path` and the other settings of the flash tier.

use std::path::PathBuf;

use crate::units::parse_size;

const PATH_BYTES_MIN: u64 = 1 << 20;
/// As many of the largest segments as can be numbered.
const TOTAL_BYTES_MAX: u64 = 256 << 40;
/// Each thread needs some segments of every file.
const THREAD_BYTES_MIN: u64 = 64 << 10;
const PATHS_MAX: usize = 64;

#[derive(Debug, Clone)]
pub struct Flash {
    /// Never empty.
    pub paths: Vec<FlashPath>,
    /// As at the start.
    pub knobs: [u32; FlashKnob::ALL.len()],
    /// For one day.
    pub write_budget_bytes: Option<u64>,
    /// Its part of `--buffer-budget`.
    pub buffer_bytes: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct FlashPath {
    pub path: PathBuf,
    pub bytes: u64,
    pub is_slow: bool,
}

/// A setting that the `extstore` command can change.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FlashKnob {
    ItemSize,
    ItemAge,
    LowTtl,
    RecacheRate,
}

impl FlashKnob {
    pub const ALL: [Self; 4] = [Self::ItemSize, Self::ItemAge, Self::LowTtl, Self::RecacheRate];

    /// After `ext_`.
    pub fn name(self) -> &'static str {
        ["item_size", "item_age", "low_ttl", "recache_rate"][self as usize]
    }

    fn default_value(self) -> u32 {
        [512, u32::MAX, 0, 1][self as usize]
    }
}

/// What `-o` has said so far.
#[derive(Default)]
pub struct FlashOptions {
    paths: Vec<FlashPath>,
    pub knobs: [Option<u32>; FlashKnob::ALL.len()],
    remarks: Vec<String>,
}

impl FlashOptions {
    pub fn is_on(&self) -> bool {
        !self.paths.is_empty()
    }

    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().map(|it| &it.path)
    }

    /// It is read from the right, since the names of devices have colons.
    pub fn add_path(&mut self, value: &str) -> Result<(), String> {
        const EXPECTED: &str = "expected FILE:SIZE or FILE:SIZE:BUCKET, such as /data/cache:64g";
        let (front, last) = value.rsplit_once(':').ok_or(EXPECTED)?;
        let is_bucket = last.starts_with(char::is_alphabetic);
        let (path, size) =
            if is_bucket { front.rsplit_once(':').ok_or(EXPECTED)? } else { (front, last) };
        let is_slow = match if is_bucket { last } else { "default" } {
            "default" => false,
            "coldcompact" | "old" => true,
            "compact" | "lowttl" | "chunked" => {
                self.remarks.push(format!("ignoring the bucket {last}: {path:?} takes any item"));
                false
            }
            _ => return Err(format!("there is no bucket {last:?}; coldcompact and old are slow")),
        };
        let has_unit = size.ends_with(['m', 'g', 't', 'M', 'G', 'T']);
        let bytes = parse_size(size, 1).ok().filter(|&bytes| has_unit && bytes >= PATH_BYTES_MIN);
        let bytes = bytes.ok_or("the size must be at least 1m, and end in m, g or t")?;
        if path.is_empty() {
            return Err(EXPECTED.into());
        }
        self.paths.push(FlashPath { path: path.into(), bytes: bytes >> 12 << 12, is_slow });
        Ok(())
    }

    /// Adds a line to `remarks` for each setting that has no effect.
    pub fn check(
        self,
        (write_budget_bytes, buffer_bytes): (Option<u64>, usize),
        threads: usize,
        remarks: &mut Vec<String>,
    ) -> Result<Option<Flash>, String> {
        let Self { paths, knobs, remarks: own } = self;
        remarks.extend(own);
        if paths.is_empty() {
            let given = FlashKnob::ALL.into_iter().filter(|&knob| knobs[knob as usize].is_some());
            let ignored =
                |knob: FlashKnob| format!("ignoring -o ext_{}: there is no ext_path", knob.name());
            remarks.extend(given.map(ignored));
            return write_budget_bytes
                .map_or(Ok(None), |_| Err("--flash-write-budget needs -o ext_path".into()));
        }
        if paths.len() > PATHS_MAX || paths.iter().map(|it| it.bytes).sum::<u64>() > TOTAL_BYTES_MAX
        {
            return Err(format!("ext_path: at most {PATHS_MAX} paths and 256t can be used"));
        }
        for (at, FlashPath { path, bytes, .. }) in paths.iter().enumerate() {
            if paths[..at].iter().any(|earlier| earlier.path == *path) {
                return Err(format!("ext_path: {path:?} is named twice"));
            } else if *bytes < THREAD_BYTES_MIN * threads as u64 {
                return Err(format!(
                    "ext_path: {path:?} must give each of the {threads} threads 64 KiB"
                ));
            }
        }
        let knobs = FlashKnob::ALL.map(|knob| knobs[knob as usize].unwrap_or(knob.default_value()));
        Ok(Some(Flash { paths, knobs, write_budget_bytes, buffer_bytes }))
    }
}

#[test]
fn a_path_is_read_from_the_right() {
    let read = |value| {
        let mut options = FlashOptions::default();
        options.add_path(value).map(|()| options.paths.remove(0))
    };
    let path = |path: &str, bytes, is_slow| Ok(FlashPath { path: path.into(), bytes, is_slow });
    assert_eq!(read("/a/b:64m"), path("/a/b", 64 << 20, false));
    assert_eq!(read("/dev/pci-0:1f.2:1.5G:old"), path("/dev/pci-0:1f.2", 1536 << 20, true));
    assert_eq!(read("f:2T:compact"), path("f", 2 << 40, false));
    for bad in ["", "f", ":1g", "f:", "f:64", "f:0m", "f:1GB", "f:9k", "f:1g:fast", "f:old"] {
        assert!(read(bad).is_err(), "{bad}");
    }
}
