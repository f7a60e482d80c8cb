//! The cargo-fuzz target for `src/fuzz/spot.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::spot::check(input));
