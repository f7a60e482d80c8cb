//! Says hello on a new connection, and proves the client's key.

use std::time::Duration;

use super::dial::ClientCertificate;
use super::restore::restore;
use crate::client::calls::Answer;
use crate::client::error::{Error, ErrorKind};
use crate::client::state::{ClientState, CreditMode, HubInfo};
use crate::identity::Key;
use crate::identity::proof::{Binding, Channel, statement};
use crate::protocol::bounds::LARGEST_PAYLOAD;
use crate::protocol::core_commands::IdentifyRequest;
use crate::protocol::session::{HelloRequest, HelloResponse, ProofRequest};
use crate::protocol::{Contact, LONGEST_TIMEOUT};

/// Returns once the connection is ready for the application.
pub(super) async fn greet(
    state: &ClientState,
    dialled: &str,
    channel: Option<&Channel>,
    certificate: ClientCertificate,
) -> Result<(), Error> {
    // A core-only hub ignores the hello, and answers the identify in the same frame.
    let hello = HelloRequest { window: Some(state.credit.connect()), separate: true };
    let started = state.calls.start_greeting(|frame| {
        frame.encoding.write_both(frame.id, (&hello, &IdentifyRequest {}), frame.out);
        Ok(())
    });
    let hello = match started?.await? {
        Answer::Hello(hello) => hello,
        Answer::Identity(id) => {
            *state.hub_info.lock() = HubInfo::core_only(id);
            return Ok(());
        }
        _ => return Err(Answer::mismatch()),
    };

    let key = match (&state.key, hello.key) {
        (None, None) if !hello.admitted => {
            return Err(Error::new(
                ErrorKind::Denied,
                "this hub admits only clients that prove a key (Builder::key_file)",
            ));
        }
        (Some(own), Some(certified)) if own.id() != certified => {
            return Err(Error::new(ErrorKind::Setup, "the key is not that of the client certificate"));
        }
        (Some(own), None) => {
            state.calls.finish_setup(state.calls.start_setup(&proof(own, &hello, dialled, channel))?).await?;
            Some(own.id())
        }
        (Some(_), certified) => certified,
        // The key that the hub reports is accepted only if it may be our certificate's. Otherwise the hub
        // could choose our address.
        (None, certified) => certified.filter(|&key| certificate.may_have(key)),
    };
    let silence =
        Duration::from_millis(hello.silence).clamp(Duration::from_millis(10), Duration::from_hours(24));
    let repeat_window = hello.repeat_window.map(|window| Duration::from_millis(window).min(LONGEST_TIMEOUT));
    let largest_payload = hello.largest_payload.min(LARGEST_PAYLOAD as u64) as usize;
    *state.hub_info.lock() = HubInfo {
        contact: Contact { id: hello.id, key },
        largest_payload,
        silence: Some(silence),
        repeat_window,
    };
    restore(state, if hello.separate { CreditMode::Separate } else { CreditMode::Shared }).await
}

fn proof(key: &Key, hello: &HelloResponse, dialled: &str, channel: Option<&Channel>) -> ProofRequest {
    // The hub's channel binding differs from ours if a proxy ends TLS. The proof then names the host that
    // was dialled.
    let channel = channel.filter(|channel| hello.channel.is_some_and(|start| channel.starts_with(&start.0)));
    let binding = channel.map_or(Binding::Dialled(dialled), Binding::Channel);
    let signature = key.sign(&statement(&hello.nonce.0, binding));
    ProofRequest {
        public_key: key.public_key().to_vec(),
        signature,
        dialled: channel.is_none().then(|| dialled.to_owned()),
    }
}
