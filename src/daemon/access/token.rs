//! `bhd token`: tokens that the hub signs itself.

use std::time::UNIX_EPOCH;

use serde_json::json;

use super::issuers::{OWN_AUDIENCE, read_own_key};
use crate::daemon::args::TokenCommand;
use crate::daemon::config::Source;
use crate::daemon::failure::Failure;
use crate::identity::{Key, token};
use crate::transport::authority::write_secret;

pub(crate) fn run(source: &Source, command: TokenCommand) -> Result<String, Failure> {
    let TokenCommand::Issue { name, roles, key, time } = command;
    let path = source.load()?.token_key_path();
    // Another such command may make the key at the same moment.
    if !path.exists()
        && let Err(error) = write_secret(&path, Key::generate().to_pem())
        && !path.exists()
    {
        return Err(error.into());
    }
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    let expires = (now + time).as_millis().div_ceil(1000) as u64;
    let mut claims = json!({ "sub": name, "aud": OWN_AUDIENCE, "iat": now.as_secs(), "exp": expires, "roles": roles.checked()? });
    key.into_iter().for_each(|key| claims["key"] = key.to_string().into());
    token::sign(&read_own_key(&path)?.0, &claims)
        .ok_or_else(|| Failure::Other(format!("cannot sign with {}", path.display())))
}
