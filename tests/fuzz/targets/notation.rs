//! The cargo-fuzz target for `src/fuzz/notation.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::notation::check(input));
