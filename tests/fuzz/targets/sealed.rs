//! The cargo-fuzz target for `src/fuzz/sealed.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::sealed::check(input));
