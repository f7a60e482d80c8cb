//! The cargo-fuzz target for `src/fuzz/websocket.rs`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bhub::fuzz::websocket::check(input));
