//! The mailbox on real threads, with more senders and letters than a model can have.

use std::thread;

use corecache::internal::exchange::mailbox::{Letter, Mailbox};

#[test]
fn no_letter_is_lost() {
    const SENDERS: u64 = 4;
    const LETTERS: u64 = 20_000;
    let (mailbox, mut sum) = (Mailbox::<u64>::default(), 0);
    thread::scope(|scope| {
        let send = || {
            for content in 1..=LETTERS {
                let mut letter = Box::<Letter<u64>>::default();
                letter.content = content;
                mailbox.push(letter);
            }
        };
        let senders: Vec<_> = (0..SENDERS).map(|_| scope.spawn(send)).collect();
        while senders.iter().any(|sender| !sender.is_finished()) {
            mailbox.drain(|letter| sum += letter.content);
        }
    });
    mailbox.drain(|letter| sum += letter.content);
    assert_eq!(sum, SENDERS * LETTERS * (LETTERS + 1) / 2);
}
