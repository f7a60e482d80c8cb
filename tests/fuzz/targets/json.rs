//! The cargo-fuzz target for `src/fuzz/json.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::json::check(input));
