//! The "slab classes" that statistics are reported in.
//!
//! The arena has more size classes than memcached's tools can number. So items are counted in
//! the class that memcached would put them in, with the same `-f` and `-n`.

/// Band 0 is for what concerns no item.
pub const BANDS: usize = 64;
const MEMCACHED_HEADER_BYTES: usize = 48;
const LARGEST_BYTES: usize = 512 << 10;
const ALIGNMENT: usize = 8;
const TABLE_BYTES_MAX: usize = 4096;

#[derive(Debug, Clone)]
pub struct Bands {
    /// The largest item of each band. The last also takes all larger ones.
    limits: Vec<u32>,
    of_small_size: Vec<u8>,
}

impl Bands {
    pub const DEFAULT_FACTOR: f64 = 1.25;
    pub const DEFAULT_SMALLEST_BYTES: usize = 48;

    pub fn new(factor: Option<f64>, smallest_bytes: Option<usize>) -> Self {
        let factor = factor.unwrap_or(Self::DEFAULT_FACTOR);
        let mut size =
            MEMCACHED_HEADER_BYTES + smallest_bytes.unwrap_or(Self::DEFAULT_SMALLEST_BYTES);
        let mut limits = vec![0];
        while limits.len() < BANDS - 1 && (size as f64) < LARGEST_BYTES as f64 / factor {
            size = size.next_multiple_of(ALIGNMENT);
            limits.push(size as u32);
            size = (size as f64 * factor) as usize;
        }
        limits.push(LARGEST_BYTES as u32);
        let mut bands = Self { limits, of_small_size: Vec::new() };
        bands.of_small_size =
            (0..=TABLE_BYTES_MAX).step_by(ALIGNMENT).map(|size| bands.search(size)).collect();
        bands
    }

    /// `size` is memcached's, from [`crate::protocol::item_size`].
    #[inline]
    pub fn of(&self, size: usize) -> usize {
        self.of_small_size
            .get(size.div_ceil(ALIGNMENT))
            .copied()
            .unwrap_or_else(|| self.search(size))
            .into()
    }

    fn search(&self, size: usize) -> u8 {
        self.limits.partition_point(|&limit| (limit as usize) < size).min(self.limits.len() - 1)
            as u8
    }

    pub fn limit_bytes(&self, band: usize) -> u64 {
        self.limits[band].into()
    }
}

#[test]
fn the_default_bands_are_memcacheds_classes() {
    let bands = Bands::new(None, None);
    assert_eq!(
        [1, 2, 3, 12, 39].map(|band| bands.limit_bytes(band)),
        [96, 120, 152, 1184, 524_288]
    );
    assert_eq!([60, 96, 97, 1184, 1185, 1 << 20].map(|size| bands.of(size)), [1, 1, 2, 12, 13, 39]);
}
