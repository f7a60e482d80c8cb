//! What the unit tests share.

pub(crate) mod vectors;

use ciborium::{Value, cbor};
use proptest::test_runner::{Config, RngSeed};

/// Makes a property test try the same cases on every run.
pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(3030), failure_persistence: None, ..Config::default() }
}

pub(crate) fn hex(digits: &str) -> Vec<u8> {
    let digits = digits.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// Each CBOR frame in `bytes`, as JSON.
pub(crate) fn frames(bytes: &[u8]) -> Vec<serde_json::Value> {
    let items = crate::cbor::Sequence::new(bytes);
    items.map(|item| serde_json::from_str(&item.unwrap().to_json().unwrap()).unwrap()).collect()
}

/// A CBOR frame with one command.
pub(crate) fn frame(id: u32, key: &str, body: Result<Value, ciborium::value::Error>) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(&cbor!({ "bhubver" => 1, "id" => id, key => body.unwrap() }).unwrap(), &mut bytes)
        .unwrap();
    bytes
}
