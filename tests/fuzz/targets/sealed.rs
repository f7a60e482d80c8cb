//! The cargo-fuzz target for `checks/sealed.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::sealed::check(input));
