//! The cargo-fuzz target for `src/fuzz/client.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::client::check(input));
