//! The cargo-fuzz target for `checks/json.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::json::check(input));
