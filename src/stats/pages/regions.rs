//! `stats regions`

use super::Page;
use crate::stats::regions::RegionsReport;

pub fn write(page: &mut Page, report: &RegionsReport) {
    page.stat("region", &report.region);
    page.stat("connected", u8::from(report.own.is_connected));
    page.stat("send_lag_ms", report.own.lag_millis);
    page.stat("backlog_bytes", report.backlog_bytes);
    page.stat("changes_sent", report.own.changes);
    page.stat("values_withheld", report.values_withheld);
    page.stat("collapses", report.own.collapses);
    page.stat("repeat_bytes", report.own.repeat_bytes);
    for (region, it) in &report.others {
        let fields = [
            ("connected", it.is_connected.into()),
            ("lag_ms", it.lag_millis),
            ("nodes", it.nodes),
            ("silent_nodes", it.silent_nodes),
            ("backlog_messages", it.backlog),
            ("changes_received", it.changes),
            ("flushes", it.flushes),
        ];
        fields.iter().for_each(|(name, value)| page.stat(format_args!("{region}:{name}"), value));
    }
}
