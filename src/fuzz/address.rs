//! The addresses of clients and of hubs read back as they print, and print as plain text.

use crate::protocol::{Address, ClientId, KeyId};
use crate::transport::dial::Location;

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    match text.parse::<Address>() {
        Ok(address) => {
            assert!(address.as_str().len() <= 256, "it would not fit in a Spot packet");
            let is_made_of = |text: &str, signs: &[u8]| {
                text.bytes().all(|byte| byte.is_ascii_alphanumeric() || signs.contains(&byte))
            };
            let recipient = address.as_str().split('/').next().unwrap();
            assert!(is_made_of(recipient, b"-_.@") && is_made_of(address.endpoint(), b"-_.@/:"));
            assert_eq!(address.as_str().parse(), Ok(address.clone()));
            assert_eq!(address.at(address.endpoint()), Ok(address.clone()));
            let kinds = [address.client().is_some(), address.key().is_some(), address.group().is_some()];
            assert_eq!(kinds.into_iter().filter(|is| *is).count(), 1);
        }
        Err(error) => assert!(!error.to_string().contains(['\n', '\r', '\x1b'])),
    }
    if let Ok(key) = text.parse::<KeyId>() {
        assert_eq!(key.to_string(), text.trim(), "a key has one spelling");
    }
    if let Ok(id) = text.parse::<ClientId>() {
        assert_eq!(Address::from(id).as_str().parse::<Address>().unwrap().client(), Some(id));
    }
    if let Ok(hub) = Location::parse(&text) {
        assert!(hub.url().bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(Location::parse(&hub.url()).unwrap().url(), hub.url());
    }
}
