//! Orders any number of keys by heat, in a fixed amount of memory.
//!
//! Each key goes to an unlinked temporary file for its band. Items that were fetched come before
//! those that were only stored. Within each kind, a band spans a doubling of the idle time.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use crate::ctl::error::Error;
use crate::ctl::session::Listed;

const KEYS_MAX: u64 = 1 << 32;

pub struct HeatOrder {
    source_unix_secs: u64,
    /// At most 130, by whether never fetched, and by the bits in the idle seconds.
    bands: BTreeMap<(bool, u32), Band>,
    keys: u64,
}

struct Band {
    file: BufWriter<File>,
    keys: u64,
}

pub struct Entry {
    pub key: Vec<u8>,
    pub size_bytes: u32,
}

impl HeatOrder {
    pub fn new(source_unix_secs: u64) -> Self {
        Self { source_unix_secs, bands: BTreeMap::new(), keys: 0 }
    }

    pub fn len(&self) -> u64 {
        self.keys
    }

    pub fn push(&mut self, listed: &Listed) -> Result<(), Error> {
        if self.keys == KEYS_MAX {
            return Err(Error::Unreachable(format!("the list runs past {KEYS_MAX} keys")));
        }
        let idle_secs = self.source_unix_secs.saturating_sub(listed.accessed_at_unix);
        let idle_bits = u64::BITS - idle_secs.leading_zeros();
        let band = match self.bands.entry((!listed.fetched, idle_bits)) {
            Occupied(band) => band.into_mut(),
            Vacant(place) => {
                let file = BufWriter::new(tempfile::tempfile().map_err(failure)?);
                place.insert(Band { file, keys: 0 })
            }
        };
        let record = [&listed.size_bytes.to_le_bytes()[..], &[listed.key.len() as u8], &listed.key];
        record.iter().try_for_each(|part| band.file.write_all(part)).map_err(failure)?;
        band.keys += 1;
        self.keys += 1;
        Ok(())
    }

    pub fn hottest_first(self) -> Result<impl Iterator<Item = Result<Entry, Error>>, Error> {
        let read_back = |Band { file, keys }| {
            let mut file = BufReader::new(file.into_inner()?);
            file.rewind()?;
            Ok((0..keys).map(move |_| read_entry(&mut file).map_err(failure)))
        };
        let bands: io::Result<Vec<_>> = self.bands.into_values().map(read_back).collect();
        Ok(bands.map_err(failure)?.into_iter().flatten())
    }
}

fn read_entry(file: &mut impl Read) -> io::Result<Entry> {
    let mut head = [0; 5];
    file.read_exact(&mut head)?;
    let [size @ .., key_bytes] = head;
    let mut key = vec![0; key_bytes.into()];
    file.read_exact(&mut key)?;
    Ok(Entry { key, size_bytes: u32::from_le_bytes(size) })
}

fn failure(error: io::Error) -> Error {
    Error::cannot(format!("keep the list of keys in {:?} ($TMPDIR)", std::env::temp_dir()))(error)
}
