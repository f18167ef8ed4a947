//! The current nodes, and the ones that a key goes to.

use std::collections::HashSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Instant;

use tokio::runtime::Handle;

use super::error::Error;
use super::key::Key;
use super::member::{Member, choose};
use super::node::Node;
use super::placement::{Ketama, KeyHash, Placement};
use super::settings::Settings;

pub const NODES_MAX: usize = 4096;
const EARLIER_RINGS_MAX: usize = 16;

pub struct Pool {
    pub settings: Settings,
    runtime: Handle,
    layout: RwLock<Arc<Layout>>,
    /// Held through a change, so that readers are not kept waiting while a ring is built.
    changing: Mutex<()>,
    gutter: Option<Ring>,
    reads: AtomicUsize,
}

struct Layout {
    nodes: Vec<Node>,
    ring: Ring,
    /// The placements before recent changes, each with the time of its end. The latest is first.
    earlier: Vec<(Ring, Instant)>,
}

struct Ring {
    /// By position in the placement's list. `None` for a node that has since left.
    members: Vec<Option<Arc<Member>>>,
    placement: Arc<dyn Placement>,
}

/// Where one key is. All but `owners` are empty unless a recent change has moved it.
#[derive(Default)]
pub struct Route {
    /// Never empty.
    pub owners: Vec<Arc<Member>>,
    /// Its owners before the latest move, while items are taken over from them.
    pub sources: Vec<Arc<Member>>,
    /// Nodes that own it no longer. Writes reach them for twice as long, since other clients
    /// learned of the change later.
    pub former: Vec<Arc<Member>>,
    newcomers: Vec<Arc<Member>>,
}

impl Route {
    pub fn is_newcomer(&self, owner: &Arc<Member>) -> bool {
        holds(&self.newcomers, owner)
    }

    pub fn warms(&self, owner: &Arc<Member>) -> bool {
        !self.sources.is_empty() && !holds(&self.sources, owner)
    }

    pub fn owners_but<'a>(&'a self, one: &'a Arc<Member>) -> impl Iterator<Item = &'a Arc<Member>> {
        self.owners.iter().filter(|owner| !Arc::ptr_eq(owner, one))
    }
}

fn holds(members: &[Arc<Member>], member: &Arc<Member>) -> bool {
    members.iter().any(|it| Arc::ptr_eq(it, member))
}

/// Adds to `set` those of `members` that `others` lacks, and returns whether there are any.
fn add_missing(
    set: &mut Vec<Arc<Member>>,
    members: &[Arc<Member>],
    others: &[Arc<Member>],
) -> bool {
    let mut missing = members.iter().filter(|member| !holds(others, member)).peekable();
    let are_any = missing.peek().is_some();
    for member in missing {
        if !holds(set, member) {
            set.push(member.clone());
        }
    }
    are_any
}

impl Pool {
    pub fn new(nodes: Vec<Node>, settings: Settings) -> Result<Self, Error> {
        let runtime = Handle::try_current().map_err(|cause| Error::invalid(cause.to_string()))?;
        let enlist = |nodes, ttl_secs_max| enlist(nodes, &[], ttl_secs_max, &settings, &runtime);
        let ring = Ring::new(enlist(&nodes, None)?, (settings.placement)(&nodes));
        let mut gutter = None;
        if let Some((nodes, ttl_secs_max)) = &settings.gutter {
            let members = enlist(nodes, Some(*ttl_secs_max)).map_err(|it| it.at("the gutter"))?;
            gutter = Some(Ring::new(members, Box::new(Ketama::new(nodes, KeyHash::Md5))));
        }
        let layout = Arc::new(Layout { nodes, ring, earlier: Vec::new() }).into();
        Ok(Self { settings, runtime, layout, changing: ().into(), gutter, reads: 0.into() })
    }

    pub fn replace(&self, nodes: Vec<Node>) -> Result<(), Error> {
        let _changing = self.changing.lock().unwrap_or_else(PoisonError::into_inner);
        let old = self.layout();
        if old.nodes == nodes {
            return Ok(());
        }
        let members = enlist(&nodes, &self.members(), None, &self.settings, &self.runtime)?;
        let stays = |member: &Option<Arc<_>>| member.clone().filter(|it| holds(&members, it));
        let kept = |(ring, ended): (&Ring, Instant)| {
            let members = ring.members.iter().map(stays).collect();
            (Ring { members, placement: ring.placement.clone() }, ended)
        };
        let rings = [(&old.ring, Instant::now())].into_iter().chain(self.recent(&old));
        let earlier = rings.take(EARLIER_RINGS_MAX).map(kept).collect();
        let ring = Ring::new(members, (self.settings.placement)(&nodes));
        let layout = Layout { nodes, ring, earlier };
        *self.layout.write().unwrap_or_else(PoisonError::into_inner) = layout.into();
        Ok(())
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        self.layout().ring.members.iter().flatten().cloned().collect()
    }

    pub fn gutter(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.gutter.iter().flat_map(|gutter| &gutter.members).flatten()
    }

    pub fn is_handing_over(&self) -> bool {
        self.recent(&self.layout()).next().is_some()
    }

    pub fn route(&self, key: &Key) -> Result<Route, Error> {
        if key.as_bytes().is_empty() {
            return Err(Error::invalid("a key cannot be empty"));
        }
        let (layout, replicas) = (self.layout(), self.settings.replicas);
        let mut route = Route { owners: layout.ring.owners(key, replicas)?, ..Route::default() };
        for (ring, ended) in self.recent(&layout) {
            let before = ring.owners(key, replicas)?;
            let has_moved = add_missing(&mut route.newcomers, &route.owners, &before);
            add_missing(&mut route.former, &before, &route.owners);
            if has_moved && route.sources.is_empty() && ended.elapsed() < self.settings.handover {
                route.sources = before;
            }
        }
        Ok(route)
    }

    /// The gutter's node for a key whose owners failed so, or else that failure.
    pub fn stand_in(&self, key: &Key, failure: Error) -> Result<Arc<Member>, Error> {
        let gutter = self.gutter.as_ref().filter(|_| failure.is_outage());
        gutter.and_then(|gutter| gutter.owners(key, 1).ok()?.pop()).ok_or(failure)
    }

    /// The position among the route's owners of the one to read from.
    pub fn choose_reader(&self, route: &Route) -> usize {
        if route.owners.len() == 1 {
            return 0;
        }
        let now = Instant::now();
        let candidates: Vec<_> = route.owners.iter().map(|it| it.as_candidate(now)).collect();
        choose(&candidates, self.reads.fetch_add(1, Relaxed) % (usize::MAX / 2))
    }

    fn recent<'a>(&'a self, layout: &'a Layout) -> impl Iterator<Item = (&'a Ring, Instant)> {
        let rings = layout.earlier.iter().map(|(ring, ended)| (ring, *ended));
        rings.take_while(|(_, ended)| ended.elapsed() / 2 < self.settings.handover)
    }

    fn layout(&self) -> Arc<Layout> {
        self.layout.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl Ring {
    fn new(members: Vec<Arc<Member>>, placement: Box<dyn Placement>) -> Self {
        Self { members: members.into_iter().map(Some).collect(), placement: placement.into() }
    }

    fn owners(&self, key: &Key, count: usize) -> Result<Vec<Arc<Member>>, Error> {
        let positions = self.placement.owners(key.route(), count);
        let is_bad = |(index, position): (usize, &usize)| {
            *position >= self.members.len() || positions[..index].contains(position)
        };
        if !(1..=count).contains(&positions.len()) || positions.iter().enumerate().any(is_bad) {
            let nodes = self.members.len();
            let fault = format!("the placement gave {positions:?} for {count} of {nodes} nodes");
            return Err(Error::invalid(fault));
        }
        Ok(positions.iter().filter_map(|&position| self.members[position].clone()).collect())
    }
}

/// Checks the list, and takes from `known` the members that it still names.
fn enlist(
    nodes: &[Node],
    known: &[Arc<Member>],
    ttl_secs_max: Option<u64>,
    settings: &Settings,
    runtime: &Handle,
) -> Result<Vec<Arc<Member>>, Error> {
    if !(1..=NODES_MAX).contains(&nodes.len()) {
        return Err(Error::invalid(format!("a pool has 1 to {NODES_MAX} nodes")));
    }
    let (mut addresses, mut names) = (HashSet::new(), HashSet::new());
    let member = |node| {
        let address = Node::parse_address(node)?;
        let faults = [
            (!addresses.insert(address.to_string()), "it is listed twice"),
            (!names.insert(node.name()), "another node has its name"),
            (node.weight() == 0, "its weight is zero"),
            (address.is_tls() && settings.tls.is_none(), "the client was built without TLS"),
        ];
        if let Some((_, fault)) = faults.iter().find(|(holds, _)| *holds) {
            return Err(Error::invalid(*fault).at(address));
        }
        let is_remote = settings.zone.is_some() && settings.zone.as_deref() != node.zone();
        let same = known.iter().find(|it| *it.address() == address && it.is_remote == is_remote);
        let new = || {
            let dialer = settings.dialer(address);
            Member::new(dialer, settings.breaker, is_remote, ttl_secs_max, runtime.clone()).into()
        };
        Ok(same.cloned().unwrap_or_else(new))
    };
    nodes.iter().map(member).collect()
}
