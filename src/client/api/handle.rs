//! The application's reference to a client. Every public handle holds one.

use std::sync::Arc;

use crate::client::state::ClientState;

/// When the last clone is dropped, the client closes. The client's own task holds none.
#[derive(Clone)]
pub(super) struct Handle(Arc<CloseOnDrop>);

struct CloseOnDrop(Arc<ClientState>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.calls.close();
    }
}

impl Handle {
    pub(super) fn new(state: Arc<ClientState>) -> Self {
        Self(Arc::new(CloseOnDrop(state)))
    }

    pub(super) fn state(&self) -> &Arc<ClientState> {
        &self.0.0
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&self.state().hub_info.lock().contact.address()).finish()
    }
}
