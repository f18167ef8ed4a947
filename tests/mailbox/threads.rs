//! The mailbox on real threads, with more senders and letters than a model can have.

use std::thread;
use std::time::{Duration, Instant};

use corecache::internal::worker::mailbox::{Letter, Mailbox};

#[test]
fn no_letter_and_no_wakeup_is_lost() {
    const SENDERS: u64 = 4;
    const LETTERS: u64 = 20_000;
    const PATIENCE: Duration = Duration::from_secs(30);
    let mailbox = Mailbox::<u64>::default();
    let owner = thread::current();
    thread::scope(|scope| {
        for _ in 0..SENDERS {
            scope.spawn(|| {
                for content in 1..=LETTERS {
                    let mut letter = Box::<Letter<u64>>::default();
                    letter.content = content;
                    mailbox.push(letter);
                    if mailbox.claim_wakeup() {
                        owner.unpark();
                    }
                }
            });
        }
        let (mut count, mut sum) = (0, 0);
        while count < SENDERS * LETTERS {
            mailbox.announce_sleep();
            if mailbox.is_empty() {
                let start = Instant::now();
                thread::park_timeout(PATIENCE);
                assert!(start.elapsed() < PATIENCE, "a wake-up was lost");
            }
            mailbox.announce_awake();
            mailbox.drain(|letter| (count, sum) = (count + 1, sum + letter.content));
        }
        assert_eq!(sum, SENDERS * LETTERS * (LETTERS + 1) / 2);
    });
}
