#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| checks::memory_file(data));
