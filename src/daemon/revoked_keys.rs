//! The keys of revoked certificates, which are refused on listeners that ask for no certificate.
//!
//! A list names only serial numbers. A key is known from the record of what the hub's own CA has
//! issued, from the certificates in that CA's folder, or from a client that has presented it.

use std::collections::HashMap;

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;

use super::tls::Tls;
use crate::hub::Hub;
use crate::protocol::KeyId;
use crate::transport::authority;
use crate::transport::certificate::Certificate;
use crate::transport::revocation::{CertificateId, Record};

/// How many valid certificates are remembered, in case they are revoked later. Connected clients'
/// are checked whether they are among these or not.
const MOST_SEEN: usize = 100_000;

/// How many of the certificates that a client presents count as its chain.
const LONGEST_CHAIN: usize = 4;

#[derive(Default)]
pub(super) struct RevokedKeys {
    record: Mutex<Record>,
    seen: Mutex<HashMap<CertificateId, Seen>>,
}

/// A certificate that a client was admitted with.
struct Seen {
    key: KeyId,
    intermediates: Box<[CertificateId]>,
}

fn describe(chain: &[CertificateDer<'_>]) -> Option<(CertificateId, Seen)> {
    let mut chain = chain.iter().take(LONGEST_CHAIN).map_while(|der| Certificate::parse(der));
    let leaf = chain.next()?;
    let intermediates = chain.map(|intermediate| CertificateId::of(&intermediate)).collect();
    Some((CertificateId::of(&leaf), Seen { key: KeyId::of_public_key(&leaf.public_key), intermediates }))
}

impl RevokedKeys {
    /// What the hub knows, which stays even if the record's file is lost.
    pub(super) fn record(&self) -> Record {
        self.record.lock().clone()
    }

    /// Notes the chain of a client that has been admitted.
    pub(super) fn note_admitted(&self, chain: &[CertificateDer<'_>]) {
        let Some((id, certificate)) = describe(chain) else { return };
        let mut seen = self.seen.lock();
        if seen.len() < MOST_SEEN {
            seen.insert(id, certificate);
        }
    }

    /// Takes in the revoked certificates that handshakes have met since the last call.
    pub(super) fn note_refused(&self, tls: &Tls, hub: &Hub) {
        let refused = tls.server.take_refused();
        if refused.is_empty() {
            return;
        }
        let mut record = self.record.lock();
        let is_new = refused.iter().any(|(id, _)| record.revoked.get(id).is_none_or(Option::is_none));
        if is_new {
            refused.into_iter().for_each(|(id, key)| record.add_revoked(id, Some(key)));
            publish(&record, tls, hub);
        }
    }

    /// Holds every certificate that is known against the lists that have just been loaded.
    /// `connected` are the chains of the clients that are connected.
    pub(super) fn update<'a>(
        &self,
        tls: &Tls,
        hub: &Hub,
        connected: impl Iterator<Item = &'a [CertificateDer<'static>]>,
    ) {
        let Some(revocations) = tls.server.revocations().filter(|revocations| !revocations.lists.is_empty())
        else {
            return hub.set_revoked_keys(Default::default());
        };
        let mut found = tls.record.clone();
        for list in &revocations.lists {
            found.add_list(list.id, list.version.clone());
            // With these, `bhd cert crl` can make a lost list again.
            list.revoked
                .keys()
                .filter(|_| list.is_generated)
                .for_each(|id| found.add_revoked(id.clone(), None));
        }
        let mut check = |id: &CertificateId, key: KeyId, intermediates: &[CertificateId]| {
            if revocations.covers(id) || intermediates.iter().any(|id| revocations.covers(id)) {
                found.add_revoked(id.clone(), Some(key));
            }
        };
        tls.record.issued.iter().for_each(|(id, key)| check(id, *key, &[]));
        for client in tls.own_ca.iter().flat_map(|ca| authority::clients_in(ca)) {
            check(&CertificateId::of(&client), KeyId::of_public_key(&client.public_key), &[]);
        }
        connected.filter_map(describe).for_each(|(id, seen)| check(&id, seen.key, &seen.intermediates));
        self.seen.lock().iter().for_each(|(id, seen)| check(id, seen.key, &seen.intermediates));

        let mut record = self.record.lock();
        record.merge(&found);
        publish(&record, tls, hub);
    }
}

fn publish(record: &Record, tls: &Tls, hub: &Hub) {
    hub.set_revoked_keys(record.revoked.values().flatten().copied().collect());
    if let Err(why) = record.save(&tls.record_path) {
        tracing::warn!("after a restart, an older revocation list or a revoked key may go unnoticed: {why}");
    }
}
