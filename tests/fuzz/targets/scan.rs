//! The cargo-fuzz target for `checks/scan.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::scan::check(input));
