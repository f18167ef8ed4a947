//! The source files of the hub, its claims, mailboxes and order, built with loom's atomics and
//! model-checked. The loops around them follow the worker's `Courier` and `prepare_to_sleep`.

#[path = "../../src/exchange/claim.rs"]
#[allow(dead_code)]
mod claim;
#[path = "../../src/exchange/hub.rs"]
#[allow(dead_code)]
mod hub;
#[path = "../../src/exchange/mailbox.rs"]
mod mailbox;
#[path = "../../src/exchange/order.rs"]
mod order;
mod threads;

use std::sync::Arc;

use hub::{Hub, Ticketed, Turn};
use loom::cell::UnsafeCell;
use loom::sync::{Notify, atomic};
use loom::thread;
use mailbox::{Letter, Mailbox};
use order::{Sequence, Ticket};

fn explore(preemptions_max: Option<usize>, scenario: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = preemptions_max;
    builder.check(scenario);
}

fn letter<T: Default>(content: T) -> Box<Letter<T>> {
    let mut letter = Box::<Letter<T>>::default();
    letter.content = content;
    letter
}

#[derive(Default)]
struct Request {
    origin: usize,
    ticket: Option<Arc<Ticket>>,
}

impl Ticketed for Request {
    fn ticket(&self) -> Option<&Ticket> {
        self.ticket.as_deref()
    }
}

#[derive(Default)]
struct Shard {
    /// Through it, loom sees two holders whose claims are not ordered.
    cell: UnsafeCell<()>,
    /// The origins of the requests that have run.
    log: Vec<usize>,
    #[allow(clippy::vec_box, reason = "letters travel in boxes")]
    done: Vec<Box<Letter<Request>>>,
}

struct Server {
    hub: Hub<Shard, Request>,
    /// A wake-up that gets lost leaves a core waiting here, which loom reports as a deadlock.
    bells: Vec<Notify>,
    /// Without it, a holder that is called leaves the work to the owner.
    claims_again: bool,
    is_stopping: atomic::AtomicBool,
}

impl Server {
    fn new(cores: usize, claims_again: bool) -> Arc<Self> {
        let (hub, bells) =
            (Hub::new((0..cores).map(|_| Shard::default())), (0..cores).map(|_| Notify::new()));
        Arc::new(Self {
            hub,
            bells: bells.collect(),
            claims_again,
            is_stopping: Default::default(),
        })
    }

    /// Returns once a request to each of `shards` has been answered.
    fn ask(&self, core: usize, shards: &[usize]) {
        if let &[shard] = shards
            && let Some(turn) = self.hub.claim(shard)
        {
            self.serve(shard, turn, Some(letter(Request { origin: core, ticket: None })));
        } else {
            let ticket = Arc::<Ticket>::default();
            ticket.reopen();
            for &shard in shards {
                self.hub
                    .post(shard, letter(Request { origin: core, ticket: Some(ticket.clone()) }));
            }
            self.hub.stamp(&ticket);
            shards.iter().for_each(|&shard| self.visit(shard));
        }
        let mut replies = 0;
        self.idle_until(core, || {
            self.hub.take_replies(core, |_| replies += 1);
            replies == shards.len()
        });
    }

    fn visit(&self, shard: usize) {
        self.hub.claim(shard).into_iter().for_each(|turn| self.serve(shard, turn, None));
    }

    fn serve(
        &self,
        number: usize,
        mut turn: Turn<Shard, Request>,
        lone: Option<Box<Letter<Request>>>,
    ) {
        let run = |shard: &mut Shard, letter: Box<Letter<Request>>| {
            shard.cell.with_mut(drop);
            shard.log.push(letter.content.origin);
            shard.done.push(letter);
        };
        turn.line_up(&mut || {}, run);
        lone.into_iter().for_each(|letter| run(turn.shard(), letter));
        let (done, is_called) = (std::mem::take(&mut turn.shard().done), turn.release());
        let mut to_wake: Vec<_> = done.iter().map(|letter| letter.content.origin).collect();
        done.into_iter().for_each(|letter| self.hub.reply(letter.content.origin, letter));
        match is_called {
            true if self.claims_again => self.visit(number),
            true => to_wake.push(number),
            false => {}
        }
        self.hub.sleepers(to_wake.into_iter()).for_each(|core| self.bells[core].notify());
    }

    /// Meanwhile the core runs its own shard whenever that is wanted.
    fn idle_until(&self, core: usize, mut is_over: impl FnMut() -> bool) {
        while !is_over() {
            self.hub.announce_sleep(core);
            if self.hub.is_wanted(core) {
                self.visit(core);
            } else if !self.hub.has_replies(core) {
                self.bells[core].wait();
            }
            self.hub.announce_awake(core);
        }
    }

    fn log(&self, shard: usize) -> Vec<usize> {
        self.hub.claim(shard).unwrap().shard().log.clone()
    }
}

#[test]
fn an_owner_and_a_guest_take_turns_on_a_shard_and_both_get_their_replies() {
    explore(Some(3), || {
        let server = Server::new(2, true);
        let guest = thread::spawn({
            let server = server.clone();
            move || server.ask(1, &[0])
        });
        server.ask(0, &[0]);
        guest.join().unwrap();
        assert_eq!(server.log(0).len(), 2);
    });
}

#[test]
fn what_a_guest_leaves_undone_wakes_the_sleeping_owner() {
    explore(Some(2), || {
        let server = Server::new(3, false);
        let start = |work: fn(&Server)| {
            let server = server.clone();
            thread::spawn(move || work(&server))
        };
        let owner = start(|it| it.idle_until(0, || it.is_stopping.load(atomic::Ordering::SeqCst)));
        let guest = start(|it| it.ask(1, &[0]));
        server.ask(2, &[0]);
        guest.join().unwrap();
        server.is_stopping.store(true, atomic::Ordering::SeqCst);
        server.bells[0].notify();
        owner.join().unwrap();
        assert_eq!(server.log(0).len(), 2);
    });
}

#[test]
fn two_shards_run_two_ticks_in_the_same_order_whoever_holds_them() {
    explore(Some(2), || {
        let server = Server::new(2, true);
        let other = thread::spawn({
            let server = server.clone();
            move || server.ask(1, &[1, 0])
        });
        server.ask(0, &[0, 1]);
        other.join().unwrap();
        assert_eq!(server.log(0), server.log(1));
    });
}

/// Whatever a holder has run is a front of the final order, so all shards agree.
#[test]
fn no_batch_is_stamped_below_a_horizon_that_a_holder_has_passed() {
    explore(Some(3), || {
        let shared = Arc::new((Mailbox::<Arc<Ticket>>::default(), Sequence::default()));
        let senders = [(); 2].map(|()| {
            let shared = shared.clone();
            thread::spawn(move || {
                let ticket = Arc::<Ticket>::default();
                shared.0.push(letter(ticket.clone()));
                shared.1.stamp(&ticket);
                ticket
            })
        });
        let (mailbox, sequence) = &*shared;
        let (horizon, mut run) = (sequence.horizon(), Vec::new());
        mailbox.drain(|letter| run.extend(sequence.stamp_of(&letter.content)));
        let stamps = senders.map(|sender| sequence.stamp_of(&sender.join().unwrap()).unwrap());
        assert_ne!(stamps[0], stamps[1]);
        assert!(run.iter().all(|stamp| stamps.contains(stamp)), "a stamp changed");
        assert!(stamps.iter().all(|stamp| *stamp > horizon || run.contains(stamp)));
    });
}
