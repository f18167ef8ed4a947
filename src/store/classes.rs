//! Page size, size classes, and how an item is cut to fit them.
//!
//! A small item takes one slot. A larger one would waste too much of a slot, so the tail of its
//! value goes into chunks of a whole page, a half, a quarter and so on, which waste nothing.

pub const PAGE_BYTES_MIN: usize = 4 << 10;
pub const PAGE_BYTES_MAX: usize = 64 << 10;
pub const SLOT_BYTES_MIN: usize = 16;

const PLAIN_HEADER_BYTES: usize = 12;
/// Each class in use leaves part of a page empty, so a shard needs many pages.
const PAGES_PER_SHARD: usize = 4096;
/// An item is cut up if its slot would waste more than this part of it.
const WASTE_DIVISOR: usize = 32;

pub const CHUNK_HEADER_BYTES: usize = 12;
/// What a chain adds to the head.
pub const CHAIN_FIELD_BYTES: usize = 8;

pub type Class = u8;

pub struct Geometry {
    pub page_bytes: usize,
    /// The classes of items in rising size, then those of chunks in falling size.
    slot_bytes: Vec<u32>,
    first_chunk_class: usize,
    class_of_size: Vec<Class>,
    /// Items up to this size are never cut up.
    whole_bytes_max: usize,
}

/// The slots that one item needs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Plan {
    pub head: Class,
    /// The part of the value that stays in the head.
    pub head_value_bytes: u32,
    pub whole_pages: u32,
    /// Bit `i` asks for one chunk of `page_bytes >> i`.
    pub page_fractions: u8,
}

impl Plan {
    pub fn is_chained(&self) -> bool {
        self.whole_pages != 0 || self.page_fractions != 0
    }
}

impl Geometry {
    /// `growth_factor` and `smallest_bytes` are `-f` and `-n`. They can only coarsen the classes.
    /// The small classes lie `link_bytes` past a multiple of four, as do items of round sizes.
    pub fn new(
        shard_bytes: usize,
        growth_factor: Option<f64>,
        smallest_bytes: Option<usize>,
        link_bytes: usize,
    ) -> Self {
        let page_bytes =
            1 << (shard_bytes / PAGES_PER_SHARD).clamp(PAGE_BYTES_MIN, PAGE_BYTES_MAX).ilog2();
        let mut slot_bytes = vec![
            smallest_bytes
                .map_or(0, |bytes| bytes + PLAIN_HEADER_BYTES + link_bytes)
                .clamp(SLOT_BYTES_MIN + link_bytes % 4, page_bytes),
        ];
        while let Some(&last) = slot_bytes.last().filter(|&&last| last < page_bytes) {
            let asked_step =
                growth_factor.map_or(0, |factor| (last as f64 * (factor - 1.0)) as usize);
            let step = (last / 32).max(4).max(asked_step.min(page_bytes));
            let wanted = (last + step).min(page_bytes);
            // Stretch the slot over what its page would waste anyway.
            slot_bytes.push(if last < 128 { wanted } else { page_bytes / (page_bytes / wanted) });
        }
        let class_of_size = (0..=page_bytes)
            .map(|size| slot_bytes.partition_point(|&slot| slot < size) as Class)
            .collect();
        let first_chunk_class = slot_bytes.len();
        let whole_bytes_max = (page_bytes / 16).max(512);
        slot_bytes.extend((0..).map(|i| page_bytes >> i).take_while(|&b| b >= whole_bytes_max / 2));
        assert!(slot_bytes.len() <= usize::from(Class::MAX));
        let slot_bytes = slot_bytes.into_iter().map(|bytes| bytes as u32).collect();
        Self { page_bytes, slot_bytes, first_chunk_class, class_of_size, whole_bytes_max }
    }

    pub fn classes(&self) -> usize {
        self.slot_bytes.len()
    }

    #[inline]
    pub fn slot_bytes(&self, class: Class) -> usize {
        self.slot_bytes[usize::from(class)] as usize
    }

    /// `fixed_bytes` is all that precedes the value in an item without chunks.
    #[inline]
    pub fn plan(&self, fixed_bytes: usize, value_bytes: usize) -> Plan {
        let mut plan = Plan {
            head: 0,
            head_value_bytes: value_bytes as u32,
            whole_pages: 0,
            page_fractions: 0,
        };
        let mut head_bytes = fixed_bytes + value_bytes;
        if head_bytes > self.whole_bytes_max {
            head_bytes = self.cut(&mut plan, fixed_bytes, value_bytes);
        }
        plan.head = self.class_of_size[head_bytes];
        plan
    }

    /// Returns the size of the head that is left.
    fn cut(&self, plan: &mut Plan, fixed_bytes: usize, value_bytes: usize) -> usize {
        let waste_max = (fixed_bytes + value_bytes) / WASTE_DIVISOR;
        let fits = |bytes: usize| {
            let slot_bytes = self.class_of_size.get(bytes).map(|&class| self.slot_bytes(class));
            slot_bytes
                .is_some_and(|slot| bytes <= self.whole_bytes_max || slot - bytes <= waste_max)
        };
        let mut head_bytes = fixed_bytes + value_bytes;
        let mut rest = value_bytes;
        for (i, &chunk_bytes) in self.slot_bytes[self.first_chunk_class..].iter().enumerate() {
            let payload = chunk_bytes as usize - CHUNK_HEADER_BYTES;
            if fits(head_bytes) {
                break;
            } else if rest < payload {
                continue;
            } else if i == 0 {
                plan.whole_pages = (rest / payload) as u32;
                rest %= payload;
            } else {
                plan.page_fractions |= 1 << i;
                rest -= payload;
            }
            head_bytes = fixed_bytes + CHAIN_FIELD_BYTES + rest;
        }
        plan.head_value_bytes = rest as u32;
        head_bytes
    }

    pub fn whole_page_class(&self) -> Class {
        self.first_chunk_class as Class
    }

    /// The classes of a plan's chunks that are smaller than a page.
    pub fn fraction_classes(&self, plan: &Plan) -> impl Iterator<Item = Class> + use<> {
        let (first, fractions) = (self.whole_page_class(), plan.page_fractions);
        (1..8).filter(move |i| fractions & 1 << i != 0).map(move |i| first + i)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_fits_its_plan_with_little_waste() {
        for shard_bytes in [1 << 20, 16 << 20, 64 << 20, 1 << 30] {
            let geometry = Geometry::new(shard_bytes, None, None, 1);
            let sizes = (0..70_000).chain((70_000..1_100_000).step_by(997));
            for (fixed, value) in sizes.flat_map(|value| [(14, value), (300, value)]) {
                let plan = geometry.plan(fixed, value);
                let chunks: Vec<usize> = (0..plan.whole_pages)
                    .map(|_| geometry.page_bytes)
                    .chain(geometry.fraction_classes(&plan).map(|class| geometry.slot_bytes(class)))
                    .collect();
                let chunk_bytes: usize = chunks.iter().sum();
                let in_head = plan.head_value_bytes as usize;
                assert_eq!(in_head + chunk_bytes - chunks.len() * CHUNK_HEADER_BYTES, value);
                let link = if plan.is_chained() { CHAIN_FIELD_BYTES } else { 0 };
                let head = geometry.slot_bytes(plan.head);
                assert!(fixed + link + in_head <= head);
                let (used, size) = (head + chunk_bytes, fixed + value);
                let divisor = if shard_bytes >= 64 << 20 { 14 } else { 5 };
                assert!(used <= size + size / divisor + 3, "{size} bytes take {used}");
            }
        }
    }
}
