//! `stats cluster`

use super::Page;
use crate::stats::fleet::FleetReport;

pub fn write(page: &mut Page, report: &FleetReport) {
    let view = &report.view;
    page.stat("version", view.version);
    page.stat("nodes", view.members.len());
    page.stat("unreachable_nodes", view.unreachable);
    page.stat("lost_nodes", view.lost.len());
    page.stat("silent_seeds", view.silent_seeds);
    page.stat("rejected_packets", view.rejected_packets);
    page.stat("flushes_sent", report.flushes_sent);
    page.stat("flushes_received", report.flushes_received);
    page.stat("flushes_pending", report.flushes_pending);
    page.stat("self_flushes", report.self_flushes);
    for (number, member) in view.members.iter().enumerate() {
        page.stat(format_args!("{number}:address"), member.address);
        if let Some(zone) = &member.zone {
            page.stat(format_args!("{number}:zone"), zone);
        }
        page.stat(format_args!("{number}:gossip_address"), member.gossip_address);
    }
    for (number, address) in view.lost.iter().enumerate() {
        page.stat(format_args!("lost:{number}"), address);
    }
}
