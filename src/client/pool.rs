//! One runtime's connections to the nodes of a plan, and the ones that a key goes to.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, Weak};
use std::time::Instant;

use tokio::runtime::Handle;

use super::errand::Target;
use super::error::Error;
use super::key::Key;
use super::layout::{Layout, Ring, holds};
use super::member::{Desk, Member, NodeStats, Terms, Ticket, choose};
use super::plan::Plan;
use super::route::Route;
use super::settings::Settings;
use super::shadow::Shadow;
use super::standing::{Pass, Stage, Standing};
use super::wire::{Budget, Verb, unix_now};

const COPY_BYTES_MAX: usize = 2 << 20;

/// The version of the plan that it follows, the layout, and the pass for calls that go by it.
type View = (u64, Layout<Member>, Weak<Pass>);

pub struct Pool {
    pub plan: Arc<Plan>,
    shadow: Option<Shadow>,
    /// For the items that are being copied on behalf of others.
    pub copy_budget: Budget,
    recruiter: Recruiter,
    layout: RwLock<View>,
    gutter: Option<Ring<Member>>,
    reads: AtomicUsize,
}

struct Recruiter {
    runtime: Handle,
    terms: Terms,
}

impl Recruiter {
    fn member(
        &self,
        standing: &Arc<Standing>,
        settings: &Settings,
        (is_remote, ttl_secs_max): (bool, Option<u64>),
    ) -> Arc<Member> {
        let dialer = settings.dialer(standing.address.clone());
        let desk = Desk::new(dialer, standing.clone(), self.terms.clone());
        Member::new(desk, is_remote, ttl_secs_max, self.runtime.clone()).into()
    }

    /// Nodes that stay keep their members, and so their connections.
    fn follow(&self, plan: &Plan, old: Option<&Layout<Member>>) -> View {
        let (version, (shared, pass), settings) =
            (plan.version(), plan.layout_with_pass(), &plan.settings);
        let mut known: Vec<_> = old.into_iter().flat_map(Layout::members).cloned().collect();
        let mut member = |standing: &Arc<Standing>| {
            let at = shared.ring.present().position(|it| Arc::ptr_eq(it, standing));
            let zone = at.and_then(|at| shared.nodes[at].zone());
            let is_remote = settings.zone.is_some() && settings.zone.as_deref() != zone;
            let is_same = |it: &&Arc<Member>| {
                Arc::ptr_eq(it.standing(), standing) && it.is_remote == is_remote
            };
            known.iter().find(is_same).cloned().or_else(|| {
                known.push(self.member(standing, settings, (is_remote, None)));
                known.last().cloned()
            })
        };
        let ring = shared.ring.map(&mut member);
        let earlier = shared.earlier.iter().map(|(it, ramp)| (it.map(&mut member), ramp.clone()));
        (version, Layout { nodes: shared.nodes.clone(), ring, earlier: earlier.collect() }, pass)
    }
}

impl Pool {
    pub fn new(plan: Arc<Plan>, runtime: Handle, budget: Option<Arc<Budget>>) -> Self {
        let settings = &plan.settings;
        let recruiter = Recruiter { runtime, terms: Terms { budget, ..settings.terms() } };
        let ttl_secs_max = settings.gutter.as_ref().map(|(_, secs)| *secs);
        let in_gutter =
            |it: &Arc<Standing>| Some(recruiter.member(it, settings, (false, ttl_secs_max)));
        let gutter = plan.gutter.as_ref().map(|ring| ring.map(in_gutter));
        let shadow = plan.shadow.as_ref().map(|(ring, comparison)| {
            let terms = Terms { missed_bytes_max: None, is_patient: false, ..settings.terms() };
            let recruiter = Recruiter { runtime: recruiter.runtime.clone(), terms };
            let ring = ring.map(|it| Some(recruiter.member(it, settings, (false, None))));
            Shadow::new(ring, comparison.clone())
        });
        let layout = recruiter.follow(&plan, None).into();
        Self {
            plan,
            shadow,
            copy_budget: Budget::new(COPY_BYTES_MAX),
            recruiter,
            layout,
            gutter,
            reads: 0.into(),
        }
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.plan.settings
    }

    /// Those of the list, and then those of the pool that is being left.
    pub fn members(&self) -> Vec<Arc<Member>> {
        let layout = &self.layout().1;
        let mut members: Vec<_> = layout.ring.present().cloned().collect();
        for member in layout.earlier.iter().flat_map(|(ring, _)| ring.present()) {
            if !holds(&members, member) {
                members.push(member.clone());
            }
        }
        members
    }

    pub fn gutter(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.gutter.iter().flat_map(Ring::present)
    }

    pub fn shadow_of(&self, key: &Key) -> Option<&Shadow> {
        self.shadow.as_ref().filter(|it| it.covers(key.as_bytes()))
    }

    pub fn stats(&self) -> Vec<NodeStats> {
        let (members, layout) = (self.members(), &self.layout().1);
        let describe = |member: &Arc<Member>| {
            let is_in = |ring: &Ring<Member>| ring.present().any(|it| Arc::ptr_eq(it, member));
            let mut stats = NodeStats { is_previous: !is_in(&layout.ring), ..member.stats() };
            for (ring, ramp) in &layout.earlier {
                if ramp.stage() <= Stage::Warming && !stats.is_previous && !is_in(ring) {
                    stats.read_share = stats.read_share.min(ramp.share());
                }
            }
            stats
        };
        members.iter().map(describe).chain(self.gutter().map(|it| it.stats())).collect()
    }

    /// Whether items may be on their way from one node to another.
    pub fn is_copying(&self) -> bool {
        let layout = &self.layout().1;
        layout.earlier.iter().any(|(_, ramp)| ramp.stage() != Stage::Over)
            || layout.ring.present().any(|it| it.standing().returning().is_some())
    }

    pub fn route(&self, key: &Key) -> Result<Route, Error> {
        if key.as_bytes().is_empty() {
            return Err(Error::invalid("a key cannot be empty"));
        }
        loop {
            let (_, layout, pass) = &*self.layout();
            if let Some(pass) = pass.upgrade() {
                return Route::find(layout, pass, key.route());
            }
        }
    }

    /// Queues a command for the key's first owner, if that is all that the key needs for now. A write
    /// needs more if there are replicas or a gutter.
    #[inline]
    pub fn try_direct(
        &self,
        (key, route): (&[u8], &[u8]),
        is_write: bool,
        word: impl FnOnce(Target, &mut Vec<u8>) -> Verb,
    ) -> Option<Ticket> {
        if self.shadow.as_ref().is_some_and(|it| it.covers(key)) {
            return None;
        }
        let layout = self.layout();
        let owner = self.sole_owner(&layout.1, route, is_write)?;
        let pass = if is_write { Some(layout.2.upgrade()?) } else { None };
        owner.try_send(key, |out| word(owner.target(), out)).map(|it| it.holding(pass))
    }

    /// The first owner of a key that is not moving, if reads may go there.
    pub fn settled_owner(&self, route: &[u8]) -> Option<Arc<Member>> {
        let layout = self.layout();
        let owner = self.sole_owner(&layout.1, route, false)?;
        (!owner.standing().arrears.is_owing()).then(|| owner.clone())
    }

    #[inline]
    fn sole_owner<'a>(
        &self,
        layout: &'a Layout<Member>,
        route: &[u8],
        is_write: bool,
    ) -> Option<&'a Arc<Member>> {
        if is_write && (layout.ring.replicas > 1 || self.gutter.is_some()) {
            return None;
        }
        let owner = layout.ring.first_owner(route)?;
        let agrees = |ring: &Ring<Member>| {
            (!is_write || ring.replicas == 1)
                && ring.first_owner(route).is_some_and(|it| Arc::ptr_eq(it, owner))
        };
        let is_settled =
            layout.earlier.iter().all(|(it, ramp)| ramp.stage() == Stage::Over || agrees(it))
                && (layout.ring.replicas == 1 || !has_returning(&layout.ring, route));
        is_settled.then_some(owner)
    }

    /// The gutter's node for a key whose owners failed so, or else that failure.
    pub fn stand_in(&self, key: &Key, failure: Error) -> Result<Arc<Member>, Error> {
        let gutter = self.gutter.as_ref().filter(|_| failure.is_outage());
        let member = gutter.and_then(|gutter| gutter.first_owner(key.route())).ok_or(failure)?;
        let until =
            unix_now() + member.ttl_secs_max.unwrap_or(0) + self.settings().timeout.as_secs() + 2;
        member.standing().in_use_until.fetch_max(until, Relaxed);
        Ok(member.clone())
    }

    /// The gutter's node for a key, if that may still hold a copy from an outage.
    pub fn former_stand_in(&self, key: &Key) -> Option<&Arc<Member>> {
        let member = self.gutter.as_ref()?.first_owner(key.route())?;
        (member.standing().in_use_until.load(Relaxed) >= unix_now()).then_some(member)
    }

    /// The position among the route's owners of the one to read from.
    pub fn choose_reader(&self, route: &Route) -> usize {
        if route.owners.len() == 1 || !self.settings().spreads_reads() {
            return 0;
        }
        let now = Instant::now();
        let candidates: Vec<_> = route.owners.iter().map(|it| it.as_candidate(now)).collect();
        choose(&candidates, self.reads.fetch_add(1, Relaxed) % (usize::MAX / 2))
    }

    /// Closes the connections of the nodes that have left.
    pub fn catch_up(&self) {
        let mut layout = self.layout.write().unwrap_or_else(PoisonError::into_inner);
        if layout.0 != self.plan.version() {
            *layout = self.recruiter.follow(&self.plan, Some(&layout.1));
        }
    }

    #[inline]
    fn layout(&self) -> RwLockReadGuard<'_, View> {
        loop {
            let layout = self.layout.read().unwrap_or_else(PoisonError::into_inner);
            if layout.0 == self.plan.version() {
                return layout;
            }
            drop(layout);
            self.catch_up();
        }
    }
}

#[inline]
fn has_returning(ring: &Ring<Member>, route: &[u8]) -> bool {
    let is_returning = |it: &Arc<Member>| it.standing().returning().is_some();
    ring.present().any(|it| it.standing().may_be_returning())
        && ring.owners(route).is_ok_and(|owners| owners.iter().any(is_returning))
}
