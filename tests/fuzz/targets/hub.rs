//! The cargo-fuzz target for `checks/hub.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::hub::check(input));
