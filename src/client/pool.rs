//! The current nodes, and the ones that a key goes to.

use std::collections::HashSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Instant;

use tokio::runtime::Handle;

use super::builder::Settings;
use super::member::{Member, choose};
use super::{Error, Ketama, Key, KeyHash, Node, Placement};

pub const NODES_MAX: usize = 4096;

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
    /// The placement before the last change, and the time of that change.
    earlier: Option<(Ring, Instant)>,
}

struct Ring {
    /// By position in the placement's list. `None` for a node that has since left.
    members: Vec<Option<Arc<Member>>>,
    placement: Arc<dyn Placement>,
}

/// Where one key is.
pub struct Route {
    /// Never empty.
    pub owners: Vec<Arc<Member>>,
    /// Its owners before a recent change. Empty unless one of `owners` is new.
    pub previous: Vec<Arc<Member>>,
    /// Items are still taken over from them. Writes reach them for as long again, since other
    /// clients learned of the change later.
    is_warming: bool,
}

impl Route {
    pub fn is_newcomer(&self, member: &Arc<Member>) -> bool {
        !self.previous.is_empty() && !holds(&self.previous, member)
    }

    pub fn warms(&self, member: &Arc<Member>) -> bool {
        self.is_warming && self.is_newcomer(member)
    }

    /// Previous owners that own the key no longer.
    pub fn former(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.previous.iter().filter(|member| !holds(&self.owners, member))
    }

    pub fn owners_but<'a>(&'a self, one: &'a Arc<Member>) -> impl Iterator<Item = &'a Arc<Member>> {
        self.owners.iter().filter(|owner| !Arc::ptr_eq(owner, one))
    }
}

fn holds(members: &[Arc<Member>], member: &Arc<Member>) -> bool {
    members.iter().any(|it| Arc::ptr_eq(it, member))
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
        let layout = Arc::new(Layout { nodes, ring, earlier: None }).into();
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
        let earlier = Ring {
            members: old.ring.members.iter().map(stays).collect(),
            placement: old.ring.placement.clone(),
        };
        let ring = Ring::new(members, (self.settings.placement)(&nodes));
        let layout = Layout { nodes, ring, earlier: Some((earlier, Instant::now())) };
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
        self.earlier(&self.layout(), 2).is_some()
    }

    pub fn route(&self, key: &Key) -> Result<Route, Error> {
        if key.as_bytes().is_empty() {
            return Err(Error::invalid("a key cannot be empty"));
        }
        let (layout, replicas) = (self.layout(), self.settings.replicas);
        let owners = layout.ring.owners(key, replicas)?;
        let earlier = self.earlier(&layout, 2).map(|ring| ring.owners(key, replicas));
        let is_news = |previous: &Vec<_>| owners.iter().any(|owner| !holds(previous, owner));
        let previous = earlier.transpose()?.filter(is_news).unwrap_or_default();
        let is_warming = !previous.is_empty() && self.earlier(&layout, 1).is_some();
        Ok(Route { owners, previous, is_warming })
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

    fn earlier<'a>(&self, layout: &'a Layout, periods: u32) -> Option<&'a Ring> {
        let (ring, changed) = layout.earlier.as_ref()?;
        (changed.elapsed() / periods < self.settings.handover).then_some(ring)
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
        let new =
            || Member::new(address, is_remote, ttl_secs_max, settings, runtime.clone()).into();
        Ok(same.cloned().unwrap_or_else(new))
    };
    nodes.iter().map(member).collect()
}
