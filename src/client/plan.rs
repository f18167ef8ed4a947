//! What the threads of one client agree on: its settings, and which nodes it has.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use super::error::Error;
use super::layout::{Layout, Ring, holds};
use super::limits::NODES_MAX;
use super::near::Near;
use super::node::Node;
use super::placement::{Ketama, KeyHash};
use super::settings::Settings;
use super::shadow::Comparison;
use super::standing::{Era, Pace, Pass, Ramp, Roster, Stage, Standing};

const EARLIER_RINGS_MAX: usize = 16;

type Reign = (Arc<Layout<Standing>>, Era);

pub struct Plan {
    pub settings: Settings,
    pub roster: Arc<Roster>,
    pub gutter: Option<Ring<Standing>>,
    pub shadow: Option<(Ring<Standing>, Arc<Comparison>)>,
    pub near: Option<Arc<Near>>,
    /// Lives as long as this plan.
    pulse: Arc<()>,
    /// Those of the plans that it has replaced.
    forerunners: Vec<Weak<()>>,
    /// The pool that is being left.
    previous: Option<(Ring<Standing>, Arc<Ramp>)>,
    layout: Mutex<Reign>,
    /// Held through a change, so that readers are not kept waiting while a ring is built.
    changing: Mutex<()>,
    version: AtomicU64,
    /// Among the plans of its roster.
    id: u64,
}

impl Plan {
    /// It goes on from `predecessor`, which it leaves as it is until [`Self::take_office`].
    pub fn new(
        nodes: Vec<Node>,
        settings: Settings,
        predecessor: Option<&Self>,
    ) -> Result<Self, Error> {
        let roster = predecessor.map_or_else(Arc::default, |it| it.roster.clone());
        let mut forerunners = predecessor.map_or_else(Vec::new, |it| it.forerunners.clone());
        forerunners.retain(|it| it.strong_count() > 0);
        forerunners.extend(predecessor.map(|it| Arc::downgrade(&it.pulse)));
        let (mut gutter, mut shadow, mut previous) = (None, None, None);
        if let Some((nodes, _)) = &settings.gutter {
            let members = enlist(nodes, &roster, &settings).map_err(|it| it.at("the gutter"))?;
            let placement = settings.with_tag(Box::new(Ketama::new(nodes, KeyHash::Md5)));
            gutter = Some(Ring::new(members, placement, 1));
        }
        if let Some((nodes, share)) = &settings.shadow {
            let members = enlist(nodes, &Roster::default(), &settings);
            let members = members.map_err(|it| it.at("the shadow"))?;
            let ring = Ring::new(members, settings.with_tag((settings.placement)(nodes)), 1);
            shadow = Some((ring, Comparison::new(*share).into()));
        }
        if let Some((nodes, placement)) = &settings.previous {
            let members =
                enlist(nodes, &roster, &settings).map_err(|it| it.at("the previous pool"))?;
            let ring = Ring::new(members, settings.with_tag(placement(nodes)), settings.replicas);
            // A client that has just started has no writes under way.
            let notice = predecessor.map_or(Duration::ZERO, |_| settings.pace().notice);
            let pace = Pace { notice, handover: Duration::MAX, ..settings.pace() };
            // A migration that is under way goes on.
            let is_same = |(before, _): &&(Ring<Standing>, _)| {
                before.present().any(|it| ring.present().any(|other| Arc::ptr_eq(it, other)))
            };
            let begun = predecessor.and_then(|it| it.previous.as_ref()).filter(is_same);
            let ramp = begun.map_or_else(
                || Ramp::after(&forerunners, pace).into(),
                |(_, ramp)| Arc::clone(ramp),
            );
            previous = Some((ring, ramp));
        }
        let before = predecessor.map(|it| (it.layout(), &it.previous));
        let before = before.as_ref().map(|(layout, previous)| (&**layout, previous.is_some()));
        let layout = arrange(nodes, before, &previous, (&roster, &settings, &forerunners))?;
        let layout = (layout.into(), Era::default()).into();
        let (changing, version) = Default::default();
        let id = predecessor.map_or(0, |it| it.id + 1);
        let near = settings.near_cache.clone().map(|options| Near::new(options).into());
        let pulse = Arc::default();
        Ok(Self {
            settings,
            roster,
            gutter,
            shadow,
            near,
            pulse,
            forerunners,
            previous,
            layout,
            changing,
            version,
            id,
        })
    }

    /// Otherwise writes may be under way that its near cache would not hear of at once.
    pub fn is_sole_writer(&self) -> bool {
        self.is_in_office() && self.forerunners.iter().all(|it| it.strong_count() == 0)
    }

    #[inline]
    pub fn is_in_office(&self) -> bool {
        self.roster.is_led_by(self.id)
    }

    /// From now on, the nodes that it lacks count as having left.
    pub fn take_office(&self) {
        let layout = self.layout();
        let gutter = self.gutter.iter().flat_map(Ring::present);
        let present: Vec<_> = layout.members().chain(gutter).collect();
        self.roster.keep_to(self.id, &present, self.settings.missed_bytes_max.is_some());
    }

    pub fn replace(&self, nodes: Vec<Node>) -> Result<(), Error> {
        let _changing = self.changing.lock().unwrap_or_else(PoisonError::into_inner);
        let old = self.layout();
        if old.nodes == nodes || !self.is_in_office() {
            return Ok(());
        }
        let before = Some((&*old, self.previous.is_some()));
        let writers = [&self.forerunners[..], &[self.current().1.pulse()]].concat();
        let new = arrange(nodes, before, &self.previous, (&self.roster, &self.settings, &writers))?;
        let ended = std::mem::replace(&mut *self.current(), (new.into(), Era::default()));
        self.version.fetch_add(1, Release);
        drop(ended);
        self.take_office();
        Ok(())
    }

    /// Rises with each change.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn layout(&self) -> Arc<Layout<Standing>> {
        self.current().0.clone()
    }

    /// For one thread. If the pass is gone, the version has risen.
    pub fn layout_with_pass(&self) -> (Arc<Layout<Standing>>, Weak<Pass>) {
        let (layout, era) = &mut *self.current();
        (layout.clone(), era.issue())
    }

    fn current(&self) -> MutexGuard<'_, Reign> {
        self.layout.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// `before` says whether its last ring is that of a migration.
fn arrange(
    nodes: Vec<Node>,
    before: Option<(&Layout<Standing>, bool)>,
    previous: &Option<(Ring<Standing>, Arc<Ramp>)>,
    (roster, settings, writers): (&Roster, &Settings, &[Weak<()>]),
) -> Result<Layout<Standing>, Error> {
    let members = enlist(&nodes, roster, settings)?;
    let mut staying = members.clone();
    staying.extend(previous.iter().flat_map(|(ring, _)| ring.present()).cloned());
    let kept = |ring: &Ring<Standing>| ring.map(|it| holds(&staying, it).then(|| it.clone()));
    let mut earlier = Vec::new();
    if let Some((old, was_migrating)) = before {
        earlier.push((kept(&old.ring), Arc::new(Ramp::after(writers, settings.pace()))));
        let older = &old.earlier[..old.earlier.len() - usize::from(was_migrating)];
        earlier.extend(older.iter().map(|(ring, ramp)| (kept(ring), ramp.clone())));
        earlier.retain(|(_, ramp)| ramp.stage() != Stage::Over);
        earlier.truncate(EARLIER_RINGS_MAX);
    }
    earlier.extend(previous.iter().map(|(ring, ramp)| (kept(ring), ramp.clone())));
    let ring =
        Ring::new(members, settings.with_tag((settings.placement)(&nodes)), settings.replicas);
    Ok(Layout { nodes, ring, earlier })
}

fn enlist(
    nodes: &[Node],
    roster: &Roster,
    settings: &Settings,
) -> Result<Vec<Arc<Standing>>, Error> {
    check(nodes, settings.tls.is_some())?;
    nodes.iter().map(|node| Ok(roster.standing(node.parse_address()?))).collect()
}

fn check(nodes: &[Node], has_tls: bool) -> Result<(), Error> {
    if !(1..=NODES_MAX).contains(&nodes.len()) {
        return Err(Error::invalid(format!("a pool has 1 to {NODES_MAX} nodes")));
    }
    let (mut addresses, mut names) = (HashSet::new(), HashSet::new());
    nodes.iter().try_for_each(|node| {
        let address = node.parse_address()?;
        let faults = [
            (!addresses.insert(address.to_string()), "it is listed twice"),
            (!names.insert(node.name()), "another node has its name"),
            (node.weight() == 0, "its weight is zero"),
            (address.is_tls() && !has_tls, "the client was built without TLS"),
        ];
        let fault = faults.iter().find(|(holds, _)| *holds);
        fault.map_or(Ok(()), |(_, fault)| Err(Error::invalid(*fault).at(address)))
    })
}
