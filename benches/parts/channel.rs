use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use corecache::internal::exchange::mailbox::Mailbox;
use criterion::Criterion;
use crossbeam_utils::{Backoff, CachePadded};

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("channel");
    let [ours, theirs] = [(); 2].map(|()| CachePadded::new(Mailbox::<u64>::default()));
    let mut letter = Some(Box::default());
    group.bench_function("push and drain on one thread", |bencher| {
        bencher.iter(|| {
            ours.push(letter.take().unwrap());
            ours.drain(|back| letter = Some(back));
        });
    });

    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                theirs.drain(|letter| ours.push(letter));
            }
        });
        group.bench_function("round trip between two threads", |bencher| {
            bencher.iter(|| {
                theirs.push(letter.take().unwrap());
                let backoff = Backoff::new();
                while letter.is_none() {
                    ours.drain(|back| letter = Some(back));
                    backoff.snooze();
                }
            });
        });
        is_done.store(true, Ordering::Relaxed);
    });
}
