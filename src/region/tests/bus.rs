//! A bus in memory, with NATS's habits: it clamps a start, and can lose what it has acknowledged.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{LocalBoxStream, unfold};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::protocol::region::Header;
use crate::region::bus::{Bus, Delivery, Extent, Micros, Start};

pub const MESSAGE_BYTES_MAX: usize = 2048;

pub struct Server {
    started: Instant,
    /// Its clock at the start.
    epoch: Micros,
    stream: RefCell<Option<Stream>>,
    /// Rises when it drops its connections.
    run: Cell<u32>,
    news: Notify,
}

struct Stream {
    extent: Extent,
    messages: VecDeque<(Micros, Bytes)>,
}

impl Server {
    pub fn new(epoch: Micros) -> Self {
        Self {
            started: Instant::now(),
            epoch,
            stream: None.into(),
            run: 0.into(),
            news: Notify::new(),
        }
    }

    fn now(&self) -> Micros {
        self.epoch + self.started.elapsed().as_micros() as Micros
    }

    fn store(&self, message: Bytes) {
        let extent = Extent { created: self.now(), first: 1, ..Extent::default() };
        let mut stream = self.stream.borrow_mut();
        let stream = stream.get_or_insert(Stream { extent, messages: VecDeque::new() });
        stream.messages.push_back((self.now(), message));
        self.news.notify_waiters();
    }

    fn extent(&self) -> Option<Extent> {
        self.stream.borrow().as_ref().map(|Stream { extent, messages }| Extent {
            last: extent.first + messages.len() as u64 - 1,
            first_stamp: messages.front().map_or(0, |it| it.0),
            last_stamp: messages.back().map_or(extent.last_stamp, |it| it.0),
            ..*extent
        })
    }

    fn drop_connections(&self) {
        self.run.set(self.run.get() + 1);
        self.news.notify_waiters();
    }

    pub fn wipe(&self) {
        self.stream.take();
        self.drop_connections();
    }

    pub fn lose_tail(&self, count: usize) {
        self.stream
            .borrow_mut()
            .iter_mut()
            .for_each(|it| it.messages.truncate(it.messages.len().saturating_sub(count)));
        self.drop_connections();
    }

    pub fn last(&self) -> u64 {
        self.extent().map_or(0, |it| it.last)
    }

    pub fn trim(&self, kept: usize) {
        for Stream { extent, messages } in self.stream.borrow_mut().iter_mut() {
            for (stamp, _) in messages.drain(..messages.len().saturating_sub(kept)) {
                (extent.first, extent.last_stamp) = (extent.first + 1, stamp);
            }
        }
    }
}

/// One node's way to one server.
pub struct Link {
    pub server: Rc<Server>,
    pub is_cut: Cell<bool>,
    /// The share of acknowledgements that are lost.
    pub loss: f64,
    pub delay_millis: u64,
    pub random: RefCell<fastrand::Rng>,
}

impl Link {
    async fn travel(&self) -> Result<(), String> {
        let millis = self.random.borrow_mut().u64(..=self.delay_millis);
        sleep(Duration::from_millis(millis)).await;
        if self.is_cut.get() { Err("cut".into()) } else { Ok(()) }
    }

    async fn call<T>(&self, call: impl FnOnce(&Server) -> T) -> Result<T, String> {
        self.travel().await?;
        let answer = call(&self.server);
        self.travel().await.map(|()| answer)
    }

    async fn next(&self, sequence: u64, run: u32) -> Result<Delivery, String> {
        loop {
            let Some(Extent { first, last, .. }) =
                self.server.extent().filter(|_| self.server.run.get() == run)
            else {
                return Err("the consumer is gone".into());
            };
            let sequence = sequence.max(first);
            if sequence > last {
                self.server.news.notified().await;
                continue;
            }
            let stream = self
                .server
                .stream
                .borrow()
                .as_ref()
                .map(|it| it.messages[(sequence - first) as usize].clone());
            let (stamp, payload) = stream.expect("it has an extent");
            let due = stamp + self.delay_millis as Micros * 1000 - self.server.now();
            sleep(Duration::from_micros(due.max(0) as u64)).await;
            let delivery = Delivery { sequence, stamp, pending: last - sequence, payload };
            return if self.is_cut.get() { Err("cut".into()) } else { Ok(delivery) };
        }
    }
}

impl Bus for Rc<Link> {
    type Deliveries = LocalBoxStream<'static, Result<Delivery, String>>;

    fn message_bytes_max(&self) -> usize {
        MESSAGE_BYTES_MAX
    }

    async fn publish(&self, _origin: u64, message: Bytes) -> Result<(), String> {
        assert!(message.len() <= MESSAGE_BYTES_MAX);
        self.call(|server| server.store(message)).await?;
        if self.random.borrow_mut().f64() < self.loss { Err("no answer".into()) } else { Ok(()) }
    }

    async fn describe(&self) -> Result<Option<Extent>, String> {
        self.call(Server::extent).await
    }

    async fn roster(&self) -> Result<Vec<Delivery>, String> {
        let list = |server: &Server| {
            let (stream, mut last) = (server.stream.borrow(), BTreeMap::new());
            let Stream { extent, messages } = stream.as_ref()?;
            for ((stamp, payload), sequence) in messages.iter().cloned().zip(extent.first..) {
                last.insert(
                    Header::parse(&payload)?.origin,
                    Delivery { sequence, stamp, pending: 0, payload },
                );
            }
            Some(last.into_values().collect())
        };
        self.call(list).await?.ok_or("no stream".into())
    }

    async fn clock(&self) -> Result<Micros, String> {
        self.call(Server::now).await
    }

    async fn read(&self, start: Start) -> Result<Self::Deliveries, String> {
        let find = |server: &Server| {
            let (Extent { first, last, .. }, stream) = (server.extent()?, server.stream.borrow());
            let sequence = match start {
                Start::At(sequence) => sequence.min(last + 1),
                Start::Since(at) => {
                    first + stream.as_ref()?.messages.partition_point(|it| it.0 < at) as u64
                }
            };
            Some((sequence, server.run.get()))
        };
        let (sequence, run) = self.call(find).await?.ok_or("no stream")?;
        let next = move |(link, sequence): (Self, u64)| async move {
            let delivery = link.next(sequence, run).await;
            let after = delivery.as_ref().map_or(sequence, |it| it.sequence + 1);
            Some((delivery, (link, after)))
        };
        Ok(unfold((self.clone(), sequence), next).boxed_local())
    }
}
