//! The cargo-fuzz target for `src/fuzz/borrowed.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::borrowed::check(input));
