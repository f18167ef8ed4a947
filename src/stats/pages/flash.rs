//! The flash tier's lines in `stats` and `stats settings`, and `stats extstore`.

use super::{Page, Snapshot};
use crate::config::FlashKnob;
use crate::stats::flash::{DeviceReport, FlashCount, FlashCounts, FlashReport};

/// memcached's numbers for its buckets.
const LOW_TTL_BUCKET: u8 = 3;
const COLD_BUCKET: u8 = 4;

pub fn general(page: &mut Page, server: &Snapshot, device: &DeviceReport) {
    let mut counts = FlashCounts::default();
    server.reports.iter().for_each(|core| counts.merge(&core.flash.counts));
    counts.named().for_each(|(name, count)| page.stat(name, count));
    let sum =
        |of: fn(&FlashReport) -> u64| server.reports.iter().map(|it| of(&it.flash)).sum::<u64>();
    let used_segments = u64::from(device.segments - device.free_segments);
    let all_bytes = u64::from(device.segments) * device.segment_bytes;
    page.stat("extstore_pages_free", device.free_segments);
    page.stat("extstore_pages_used", used_segments);
    page.stat("extstore_objects_used", sum(|it| it.live_records));
    page.stat("extstore_bytes_used", sum(|it| it.live_bytes));
    let fragmented_bytes =
        (used_segments * device.segment_bytes).saturating_sub(sum(|it| it.live_bytes));
    page.stat("extstore_bytes_fragmented", fragmented_bytes);
    page.stat("extstore_limit_maxbytes", all_bytes);
    page.stat("extstore_io_queue", sum(|it| it.transfers_under_way));
    let [written, moved] =
        [FlashCount::DeviceBytesWritten, FlashCount::BytesMovedDown].map(|it| counts.get(it));
    page.stat(
        "flash_write_amplification",
        format_args!("{:.2}", written as f64 / moved.max(1) as f64),
    );
    // Events of memcached's internals, which never happen here.
    page.stat("get_oom_extstore", 0);
    page.stat("extstore_compact_resc_old", 0);
    page.stat("extstore_memory_pressure", "0.00");
}

pub fn settings(page: &mut Page, server: &Snapshot, device: &DeviceReport) {
    for knob in FlashKnob::ALL {
        page.stat(format_args!("ext_{}", knob.name()), device.knobs[knob as usize]);
    }
    page.stat("ext_wbuf_size", device.block_bytes);
    page.stat("ext_page_size", device.segment_bytes);
    let flash = server.facts.config.flash.as_ref();
    page.stat("flash_write_budget", flash.and_then(|it| it.write_budget_bytes).unwrap_or(0));
}

/// A free segment has the version 0.
pub fn segments(page: &mut Page, server: &Snapshot, device: &DeviceReport) {
    let mut segments = vec![(0, 0, false); device.segments as usize];
    for part in server.reports.iter().flat_map(|core| &core.flash.segments) {
        let sum = &mut segments[part.index as usize];
        *sum = (part.version, sum.1 + part.live_bytes, part.is_short_lived);
    }
    for ((version, bytes, is_short_lived), index) in segments.into_iter().zip(0..) {
        let is_slow = device.slow_segments.iter().any(|range| range.contains(&index));
        let home = if is_slow { COLD_BUCKET } else { 0 };
        page.stat(format_args!("{index}:version"), version);
        page.stat(format_args!("{index}:bytes"), bytes);
        page.stat(
            format_args!("{index}:bucket"),
            if is_short_lived { LOW_TTL_BUCKET } else { home },
        );
        page.stat(format_args!("{index}:free_bucket"), home);
    }
}
