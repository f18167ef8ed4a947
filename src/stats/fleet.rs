//! What a node tells its clients of the fleet.

use std::net::SocketAddr;
use std::sync::Arc;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    /// Of its cache.
    pub address: SocketAddr,
    pub zone: Option<String>,
    pub gossip_address: SocketAddr,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct FleetView {
    pub version: u64,
    /// The live nodes, by address.
    pub members: Vec<Member>,
    /// Those that have fallen silent lately, without saying that they leave.
    pub unreachable: usize,
    /// Those that fell silent or got stuck, and have neither come back nor been replaced.
    pub lost: Vec<SocketAddr>,
    pub silent_seeds: usize,
    pub rejected_packets: u64,
}

/// The counts are of one tenant, or of the whole server.
pub struct FleetReport {
    pub view: Arc<FleetView>,
    pub flushes_sent: u64,
    pub flushes_received: u64,
    /// Received, and not yet applied on the slowest core.
    pub flushes_pending: u64,
    pub self_flushes: u64,
}

impl FleetView {
    /// In ElastiCache's format, whose clients read the version as a signed 32-bit number.
    pub fn for_discovery(&self) -> String {
        let node = |it: &Member| format!("{0}|{0}|{1}", it.address.ip(), it.address.port());
        let nodes: Vec<_> = self.members.iter().map(node).collect();
        format!("{}\n{}\n", self.version.min(i32::MAX as u64), nodes.join(" "))
    }
}
