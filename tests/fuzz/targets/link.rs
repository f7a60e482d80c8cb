//! The cargo-fuzz target for `checks/link.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::link::check(input));
