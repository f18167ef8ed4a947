use std::hint::black_box;

use corecache::internal::protocol::{Decoder, KEY_BYTES_MAX};
use criterion::{Criterion, Throughput};

const KEYS: usize = 32;

pub fn bench(criterion: &mut Criterion) {
    let each_key = |command: fn(String) -> String| -> String {
        (0..KEYS).map(|number| command(format!("key:{number:016}"))).collect()
    };
    let inputs = [
        ("get", each_key(|key| format!("get {key}\r\n"))),
        ("multiget", format!("get{}\r\n", each_key(|key| format!(" {key}")))),
        ("set", each_key(|key| format!("set {key} 0 60 100\r\n{:100}\r\n", ""))),
        ("mg", each_key(|key| format!("mg {key} v f t O123\r\n"))),
    ];
    let mut group = criterion.benchmark_group("parser");
    group.throughput(Throughput::Elements(KEYS as u64));
    for (name, input) in inputs {
        let mut decoder = Decoder::default();
        let mut key_buffer = [0; KEY_BYTES_MAX];
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut rest = black_box(input.as_bytes());
                while !rest.is_empty() {
                    let (used, event) = decoder.decode(rest, &mut key_buffer, 1 << 20);
                    black_box(event);
                    rest = &rest[used..];
                }
            });
        });
    }
}
