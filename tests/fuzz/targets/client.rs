//! The cargo-fuzz target for `checks/client.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::client::check(input));
