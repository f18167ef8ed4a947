//! The source files of the mailbox and of the order, built with loom's atomics and model-checked.
//!
//! The loops around them follow `Worker::prepare_to_sleep`, `wake_peers` and `collect_mail`.

#[path = "../../src/worker/mailbox.rs"]
mod mailbox;
#[path = "../../src/worker/order.rs"]
mod order;
mod threads;

use std::sync::Arc;

use loom::cell::Cell;
use loom::sync::atomic::Ordering::SeqCst;
use loom::sync::atomic::{self, fence};
use loom::thread::{self, Thread};
use mailbox::{Letter, Mailbox};
use order::{Sequence, Ticket};

fn explore(preemptions_max: Option<usize>, scenario: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = preemptions_max;
    builder.check(scenario);
}

fn post<T: Default>(mailbox: &Mailbox<T>, content: T) {
    let mut letter = Box::<Letter<T>>::default();
    letter.content = content;
    mailbox.push(letter);
}

fn wake<T>(mailbox: &Mailbox<T>, owner: &Thread) {
    fence(SeqCst);
    if mailbox.claim_wakeup() {
        owner.unpark();
    }
}

/// A wake-up that gets lost leaves the thread parked, which loom reports as a deadlock.
fn sleep_unless<T>(mailbox: &Mailbox<T>, has_work: impl Fn() -> bool) {
    mailbox.announce_sleep();
    fence(SeqCst);
    if !has_work() {
        thread::park();
    }
    mailbox.announce_awake();
}

/// The letters hold cells, so loom also sees if one is read before it was published.
fn deliver_to_a_sleeper(senders: u32, letters_each: u32) {
    let mailbox = Arc::new(Mailbox::<Cell<u32>>::default());
    for sender in 0..senders {
        let (mailbox, owner) = (mailbox.clone(), thread::current());
        thread::spawn(move || {
            for letter in 0..letters_each {
                post(&mailbox, Cell::new(sender * letters_each + letter));
                wake(&mailbox, &owner);
            }
        });
    }
    let mut received = Vec::new();
    while received.len() < (senders * letters_each) as usize {
        sleep_unless(&mailbox, || !mailbox.is_empty());
        mailbox.drain(|letter| received.push(letter.content.get()));
    }
    received.sort_unstable();
    assert!(received.into_iter().eq(0..senders * letters_each));
}

#[test]
fn a_sleeper_gets_each_letter_of_one_sender_once() {
    explore(None, || deliver_to_a_sleeper(1, 2));
}

#[test]
fn a_sleeper_gets_each_letter_of_two_senders_once() {
    explore(Some(3), || deliver_to_a_sleeper(2, 1));
}

#[test]
fn a_batch_that_came_with_an_open_ticket_is_not_slept_on() {
    explore(None, || {
        let shared = Arc::new((Mailbox::<Arc<Ticket>>::default(), Sequence::default()));
        let (theirs, owner) = (shared.clone(), thread::current());
        thread::spawn(move || {
            let (mailbox, sequence) = &*theirs;
            let ticket = Arc::<Ticket>::default();
            ticket.reopen();
            post(mailbox, ticket.clone());
            sequence.stamp(&ticket);
            wake(mailbox, &owner);
        });
        let (mailbox, sequence) = &*shared;
        let mut arrival = None;
        let is_stamped = |arrival: &Option<Arc<Ticket>>| {
            arrival.as_ref().is_some_and(|ticket| sequence.stamp_of(ticket).is_some())
        };
        while !is_stamped(&arrival) {
            mailbox.drain(|letter| arrival = Some(letter.content));
            sleep_unless(mailbox, || !mailbox.is_empty() || is_stamped(&arrival));
        }
    });
}

/// Whatever an owner has run is a front of the final order, so all owners agree.
#[test]
fn no_batch_is_stamped_below_a_horizon_that_an_owner_has_passed() {
    explore(Some(3), || {
        let shared = Arc::new((Mailbox::<Arc<Ticket>>::default(), Sequence::default()));
        let senders = [(); 2].map(|()| {
            let shared = shared.clone();
            thread::spawn(move || {
                let ticket = Arc::<Ticket>::default();
                post(&shared.0, ticket.clone());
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
