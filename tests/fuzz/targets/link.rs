//! The cargo-fuzz target for `src/fuzz/link.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::link::check(input));
