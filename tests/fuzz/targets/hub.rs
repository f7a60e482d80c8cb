//! The cargo-fuzz target for `src/fuzz/hub/mod.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::hub::check(input));
