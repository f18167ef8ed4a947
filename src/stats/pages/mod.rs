//! The `stats` pages, with memcached's names.

mod cluster;
mod flash;
mod general;
mod insight;
mod regions;
mod settings;
mod shards;
mod slabs;

use std::collections::BTreeMap;
use std::fmt::Display;

use super::flash::DeviceReport;
use super::fleet::FleetReport;
use super::regions::RegionsReport;
use super::{PrefixCounts, Report, ServerFacts, ShardGauges, Tally};
use crate::config::Address;
use crate::protocol::listing::{Escaped, is_printable};
use crate::protocol::time::Clock;
use crate::protocol::{StatsPage, Voice};

/// All that the pages are made from.
pub struct Snapshot<'a> {
    pub facts: &'a ServerFacts,
    /// One for each core.
    pub reports: Vec<&'a Report>,
    pub connections: usize,
    /// The connections of each core.
    pub residents: Vec<usize>,
    /// A tenant, a name and a value that no core reports.
    pub tenants: Vec<(std::sync::Arc<str>, &'static str, u64)>,
    pub buffer_bytes: usize,
    pub watchers: usize,
    pub feed_subscribers: usize,
    pub feed_resets: u64,
    pub limit_bytes: u64,
    pub clock: Clock,
    /// Only for `stats cluster`, in a fleet.
    pub fleet: Option<FleetReport>,
    /// Only for `stats regions`, in a region.
    pub regions: Option<RegionsReport>,
    pub flash: Option<DeviceReport>,
}

struct Page<'a> {
    out: &'a mut Vec<u8>,
    voice: Voice,
}

impl Page<'_> {
    fn stat(&mut self, name: impl Display, value: impl Display) {
        self.voice.stat(self.out, name, value);
    }
}

impl Snapshot<'_> {
    pub fn write(&self, out: &mut Vec<u8>, name: StatsPage, voice: Voice) {
        let page = &mut Page { out, voice };
        match name {
            StatsPage::General => general::write(page, self),
            StatsPage::Settings => settings::write(page, self),
            StatsPage::Slabs => slabs::slabs(page, self),
            StatsPage::Items => slabs::items(page, self),
            StatsPage::Sizes => slabs::sizes(page, self),
            StatsPage::Connections => self.connections(page),
            StatsPage::Shards => shards::write(page, self),
            StatsPage::Latency => insight::latency(page, self),
            StatsPage::HotKeys => insight::hot_keys(page, self),
            StatsPage::MissCurve => insight::miss_curve(page, self),
            StatsPage::Tenants => insight::tenants(page, self),
            StatsPage::Cluster => self.fleet.iter().for_each(|it| cluster::write(page, it)),
            StatsPage::Regions => self.regions.iter().for_each(|it| regions::write(page, it)),
            StatsPage::Detail => self.prefixes(page),
            StatsPage::Flash => {}
        }
        match (name, &self.flash) {
            (StatsPage::General, Some(device)) => flash::general(page, self, device),
            (StatsPage::Settings, Some(device)) => flash::settings(page, self, device),
            (StatsPage::Flash, Some(device)) => flash::segments(page, self, device),
            _ => {}
        }
        out.extend(voice.answer(true, "END"));
    }

    fn tally(&self) -> Tally {
        let mut sum = self.reports[0].tally.clone();
        self.reports[1..].iter().for_each(|report| sum.merge(&report.tally));
        sum
    }

    fn sum(&self, gauge: fn(&ShardGauges) -> u64) -> u64 {
        self.reports.iter().map(|report| gauge(&report.gauges)).sum()
    }

    /// Listeners are numbered from 0, and connections by their descriptors.
    fn connections(&self, page: &mut Page) {
        let listeners = &self.facts.config.listeners;
        for (number, listener) in listeners.iter().enumerate() {
            let is_udp = matches!(listener.address, Address::Udp(_));
            page.stat(format_args!("{number}:addr"), with_scheme(&listener.address));
            page.stat(
                format_args!("{number}:state"),
                if is_udp { "conn_read" } else { "conn_listening" },
            );
        }
        for connection in self.reports.iter().flat_map(|report| &report.connections) {
            let (fd, listener) = (connection.fd, &listeners[connection.listener].address);
            let peer = connection.peer.map_or_else(|| listener.clone(), Address::Tcp);
            page.stat(format_args!("{fd}:addr"), with_scheme(&peer));
            page.stat(format_args!("{fd}:listen_addr"), with_scheme(listener));
            page.stat(format_args!("{fd}:state"), connection.state);
            page.stat(format_args!("{fd}:secs_since_last_cmd"), connection.idle_secs);
        }
    }

    fn prefixes(&self, page: &mut Page) {
        let mut sums = BTreeMap::<&[u8], PrefixCounts>::new();
        for (prefix, counts) in self.reports.iter().flat_map(|report| &report.prefixes) {
            let sum = sums.entry(prefix).or_default();
            (sum.gets, sum.hits) = (sum.gets + counts.gets, sum.hits + counts.hits);
            (sum.sets, sum.deletes) = (sum.sets + counts.sets, sum.deletes + counts.deletes);
        }
        let mut text = Vec::new();
        for (prefix, PrefixCounts { gets, hits, sets, deletes }) in sums {
            let escaped = (!is_printable(prefix)).then(|| Escaped(prefix).to_string());
            text.extend(
                [&b"PREFIX "[..], escaped.as_ref().map_or(prefix, String::as_bytes)].concat(),
            );
            text.extend(format!(" get {gets} hit {hits} set {sets} del {deletes}\r\n").bytes());
        }
        page.voice.lines(page.out, &text);
    }
}

fn with_scheme(address: &Address) -> String {
    match address {
        Address::Tcp(socket) if socket.is_ipv6() => format!("tcp6:{socket}"),
        Address::Tcp(socket) => format!("tcp:{socket}"),
        Address::Udp(socket) if socket.is_ipv6() => format!("udp6:{socket}"),
        _ => address.to_string(),
    }
}
