//! One run of one server: real workers and shards, and a node whose time is tokio's.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep};

use super::bus::Link;
use crate::config::Config;
use crate::protocol::op::{Op, Put};
use crate::protocol::time::Clock;
use crate::protocol::{Tags, shard_of};
use crate::region::bus::Micros;
use crate::region::cores::Host;
use crate::region::node::{Node, Start};
use crate::store::{Content, Key, Patience};
use crate::worker::{ConnectionId, Rig, Shared};

pub struct Machine {
    shared: Arc<Shared>,
    rig: RefCell<Rig>,
    client: ConnectionId,
    started: Instant,
    unix_millis_at_start: u64,
    woken: Notify,
}

impl Host for Machine {
    fn shared(&self) -> &Shared {
        &self.shared
    }

    fn wake(&self, _core: usize) {
        self.woken.notify_one();
    }

    fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    fn unix_millis(&self) -> u64 {
        self.unix_millis_at_start + self.started.elapsed().as_millis() as u64
    }
}

impl Machine {
    pub fn new(flags: &str, unix_millis: u64) -> Rc<Self> {
        let config = Config::from_args(flags.split_whitespace()).unwrap();
        let mut rig = Rig::new(Config { memory_can_grow: false, ..config }).unwrap();
        let (shared, client) = (rig.shared.clone(), rig.connect(0).unwrap());
        let (started, woken) =
            (Instant::now() - Duration::from_secs(rig.clock.secs.into()), Notify::new());
        let unix_millis = unix_millis - started.elapsed().as_millis() as u64;
        Self { shared, rig: rig.into(), client, started, unix_millis_at_start: unix_millis, woken }
            .into()
    }

    /// Also runs whatever else the cores have to do.
    pub fn ask(&self, request: &str) -> String {
        let (mut rig, mut reply, uptime) =
            (self.rig.borrow_mut(), Vec::new(), self.started.elapsed());
        rig.clock =
            Clock { secs: uptime.as_secs() as u32, unix_secs: (self.unix_millis() / 1000) as u32 };
        rig.workers.iter_mut().for_each(|it| it.set_uptime(uptime));
        rig.exchange(0, self.client, request.as_bytes(), &mut reply);
        rig.workers.iter_mut().for_each(|it| _ = it.prepare_to_sleep());
        String::from_utf8(reply).unwrap()
    }

    /// As a load from a memory file does, without the journal.
    pub fn restore(&self, key: &str, value: &str, tag: &str) {
        let restore = |mut stores: Vec<&mut crate::store::Store>| {
            let key = Key { bytes: key.as_bytes(), hash: stores[0].items.hash(key.as_bytes()) };
            let tags = Tags::parse(tag.as_bytes()).unwrap();
            let content =
                Content { value: value.as_bytes(), tags: tags.as_bytes(), reservation: None };
            assert!(
                stores[0]
                    .execute_with(key, &Op::Put(Put::default()), content, Patience::None)
                    .is_ok()
            );
        };
        Rig::with_stores(&self.shared, shard_of(key.as_bytes(), self.shared.cores()), restore)
            .unwrap();
    }
}

/// Dropping it kills the server.
pub struct Running {
    pub machine: Rc<Machine>,
    stop: Option<oneshot::Sender<()>>,
    node: JoinHandle<Option<Vec<u8>>>,
    cores: JoinHandle<()>,
}

impl Running {
    /// `links` are by region. `saved` is there if the machine has items.
    pub async fn start(
        machine: Rc<Machine>,
        ids: (u64, u64),
        links: Vec<(&'static str, Rc<Link>)>,
        saved: Option<Vec<u8>>,
    ) -> Self {
        let ((stop, stopped), (report, started)) = (oneshot::channel(), oneshot::channel());
        let (host, cores) = (machine.clone(), machine.clone());
        let node = spawn_local(async move {
            let start = Start {
                ids,
                saved: saved.as_deref().unwrap_or_default(),
                has_items: saved.is_some(),
            };
            let node = Node::new(&*host, start, |bus| {
                links.iter().find(|it| it.0 == bus.region).unwrap().1.clone()
            });
            report.send(()).unwrap();
            node.run(stopped, async {}).await
        });
        let cores = spawn_local(async move {
            let mut random = fastrand::Rng::with_seed(ids.0);
            loop {
                cores.ask("");
                cores.woken.notified().await;
                sleep(Duration::from_millis(random.u64(..3))).await;
            }
        });
        started.await.unwrap();
        Self { machine, stop: Some(stop), node, cores }
    }

    pub fn has_failed(&self) -> bool {
        self.node.is_finished() || self.cores.is_finished()
    }

    /// Returns what it saves.
    pub async fn stop(&mut self) -> Vec<u8> {
        self.stop = None;
        (&mut self.node).await.unwrap().expect("the cores finish their errands")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.node.abort();
        self.cores.abort();
    }
}
