//! Benchmarks of the server's parts, without sockets: `cargo bench --bench parts`.

mod channel;
mod index;
mod parser;
mod store;

criterion::criterion_group!(parts, parser::bench, index::bench, store::bench, channel::bench);
criterion::criterion_main!(parts);
