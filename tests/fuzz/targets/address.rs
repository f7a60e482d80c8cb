//! The cargo-fuzz target for `src/fuzz/address.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::address::check(input));
