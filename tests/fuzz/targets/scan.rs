//! The cargo-fuzz target for `src/fuzz/scan.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::scan::check(input));
