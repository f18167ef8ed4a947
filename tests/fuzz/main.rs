//! Each fuzz target on its seeds and on seeded mutations of them, without libFuzzer.

mod checks;

use std::path::Path;
use std::{fs, panic};

const MUTANTS: usize = 1000;

macro_rules! targets {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            run(stringify!($name), checks::$name);
        }
    )+};
}

targets!(
    text,
    meta,
    binary,
    udp,
    flags,
    config_file,
    password_file,
    memory_file,
    flash_record,
    region_message
);

/// A seed that is refused at its header would leave the loader unfuzzed.
#[test]
fn the_seed_of_a_whole_memory_file_loads() {
    let store =
        corecache::internal::restart::parse(include_bytes!("seeds/memory_file/file"), false);
    assert_eq!(store.unwrap().gauges().items, 2);
}

fn run(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/seeds").join(target);
    let files = fs::read_dir(folder).unwrap();
    let mut seeds: Vec<_> = files.map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    seeds.sort();
    let mut rng = fastrand::Rng::with_seed(1);
    let mutants = (0..MUTANTS).map(|_| mutate(&seeds, &mut rng));
    for input in seeds.iter().cloned().chain(mutants) {
        let outcome = panic::catch_unwind(|| check(&input));
        assert!(outcome.is_ok(), "{target} fails on \"{}\"", input.escape_ascii());
    }
}

fn mutate(seeds: &[Vec<u8>], rng: &mut fastrand::Rng) -> Vec<u8> {
    let words: Vec<_> = include_str!("words.dict").split('"').skip(1).step_by(2).collect();
    let mut input = rng.choice(seeds).unwrap().clone();
    for _ in 0..rng.u32(1..4) {
        let start = rng.usize(..=input.len());
        let end = input.len().min(start + rng.usize(..3));
        let other = rng.choice(seeds).unwrap();
        let replacement = match rng.u32(..4) {
            0 => Vec::new(),
            1 => vec![rng.u8(..); end - start],
            2 => rng.choice(&words).unwrap().as_bytes().to_vec(),
            _ => {
                other.iter().skip(rng.usize(..other.len())).take(rng.usize(..40)).copied().collect()
            }
        };
        input.splice(start..end, replacement);
    }
    input
}
