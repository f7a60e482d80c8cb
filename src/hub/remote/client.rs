//! A client of another hub, as this hub keeps it in its directory and delivers its messages.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::link::Link;
use super::record::Record;
use crate::hub::config::{Identity, Peer};
use crate::hub::delivery::{Delivery, PendingSends, requests};
use crate::hub::queue::Block;
use crate::hub::session::{Profile, presence};
use crate::hub::state::{ClientHandle, Directory, PollContext};
use crate::protocol::roles::{LONGEST_CLIENT_NAME, LONGEST_ROLES};

pub(super) struct RemoteClient {
    pub(super) handle: Arc<ClientHandle>,
    has_registered_key: bool,
    groups: BTreeSet<Box<str>>,
    /// Its blocks that wait for room in the queues of this hub's clients.
    pending: PendingSends,
}

/// The `ctx` of each method must be for this client.
impl RemoteClient {
    /// Enters the client in the directory. It receives nothing until [`Self::update`] is called.
    pub(super) fn register(directory: &Directory, profile: &Profile) -> Self {
        let mut peer = Peer::default();
        (peer.key, peer.abilities, peer.id_card) = (profile.key, profile.abilities, profile.id_card.clone());
        let handle = Arc::new(ClientHandle::without_connection(profile.id, peer));
        directory.registry.insert(handle.clone());
        directory.registry.list(profile.id);
        Self { handle, has_registered_key: false, groups: BTreeSet::new(), pending: PendingSends::default() }
    }

    pub(super) fn update(&mut self, ctx: &mut PollContext<'_>, profile: Profile) {
        let client = &self.handle;
        profile.key.into_iter().for_each(|key| client.set_key(key));
        let Profile { name, roles, .. } = profile;
        let (name, roles) = if name.len() <= LONGEST_CLIENT_NAME && roles.len() <= LONGEST_ROLES {
            (name, roles)
        } else {
            Default::default()
        };
        client.set_identity(Identity {
            brought_roles: (!roles.is_empty()).then(|| roles.as_str().into()),
            name,
            roles,
            bearer: None,
        });
        client.outbox.set_subscriptions(profile.subscriptions);
        if let (Some(key), Some(_), false) =
            (client.key(), profile.key_registered_at, self.has_registered_key)
        {
            ctx.directory.keys.insert(key, client.id, profile.key_registered_at);
            self.has_registered_key = true;
        }
        self.set_groups(ctx, profile.groups);
    }

    /// Offers one of its blocks to this hub's clients. The report goes over `link`, now or later.
    pub(super) fn deliver(
        &mut self,
        ctx: &mut PollContext<'_>,
        link: &Link,
        delivery: &mut Delivery,
        block: Block,
    ) {
        // Its own hub may not have known which holder of the address awaits the response.
        if let (true, Some(address), &[id]) =
            (delivery.header.is_response(), &delivery.header.address, &delivery.ids[..])
            && ctx.client.peer.abilities.responds_for_its_key
            && let Some((requester, _)) = requests::owed(ctx, address.target(), id)
            && ctx.directory.registry.with(requester, |client| client.is_connected) == Some(true)
        {
            delivery.to = vec![requester];
        }
        if self.pending.submit(ctx, delivery, block) {
            send_report(link, delivery);
        }
        requests::expire(ctx);
    }

    /// Retries its pending blocks and expires its requests, as far as each is due.
    pub(super) fn poll_timers(&mut self, ctx: &mut PollContext<'_>, link: &Link) {
        self.pending.poll(ctx, |delivery| send_report(link, delivery));
        requests::expire(ctx);
    }

    /// Takes the client out of the directory, and ends all that it has pending.
    pub(super) fn unregister(&mut self, ctx: &mut PollContext<'_>, link: &Link) {
        let client = &self.handle;
        ctx.directory.registry.remove(client.id);
        ctx.directory.remove_key_holder(client, ctx.now);
        self.pending.stop_waiting(ctx, |delivery| send_report(link, delivery));
        self.set_groups(ctx, BTreeSet::new());
        requests::abandon(ctx);
    }

    fn set_groups(&mut self, ctx: &mut PollContext<'_>, groups: BTreeSet<Box<str>>) {
        self.groups.difference(&groups).for_each(|group| presence::leave(ctx, group));
        groups.difference(&self.groups).for_each(|group| presence::join(ctx, group));
        self.groups = groups;
    }
}

/// Always true, because a link takes a report however full it is.
fn send_report(link: &Link, delivery: &mut Delivery) -> bool {
    let serial = delivery.frame_ids.pop().unwrap_or(0);
    link.send(&Record::Report(serial, std::mem::take(&mut delivery.result)));
    true
}
