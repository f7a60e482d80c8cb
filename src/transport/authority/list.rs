//! The revocation list of the hub's own CA.
//!
//! An empty list in place of a lost one would let every revoked client back in. So one is made
//! unasked only for a CA that shows no sign of having had a list.

use std::collections::BTreeMap;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use num_bigint::BigUint;
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber};
use rustls::pki_types::CertificateDer;
use time::OffsetDateTime;

use super::folder::exists;
use super::inspect::{clients_in, is_generated};
use super::plan::{Authority, KEY_NOTE, KEY_NOTE_WITHOUT_LIST, ListFiles, Plan};
use super::profile::{self, failed};
use crate::protocol::KeyId;
use crate::transport::SetupError;
use crate::transport::certificate::{Certificate, Date};
use crate::transport::file;
use crate::transport::pem::Pem;
use crate::transport::revocation::{CertificateId, List, ListId, ListVersion, Record, Signer};

/// The lists in the `crl` file, as the hub's own CA finds them.
struct Found {
    own: Vec<List>,
    /// Those of other CAs, which are kept.
    others: Vec<List>,
    /// Those that bhd made for a CA which is no longer trusted.
    orphans: Vec<List>,
}

impl Plan {
    /// Plans an empty list if the CA signs for clients and has none yet. `known` is what a running
    /// hub remembers.
    pub(super) fn ensure_list(
        &mut self,
        files: ListFiles<'_>,
        known: &Record,
        now: OffsetDateTime,
    ) -> Result<(), SetupError> {
        let Ok(own) = self.read("CA", &self.folder.ca_cert()).and_then(|ca| ca.certificates()) else {
            return Ok(());
        };
        let trusted = self.read("client_ca", files.client_ca)?.certificates()?;
        let key_of = |der: &CertificateDer<'_>| Certificate::parse(der).map(|ca| ca.public_key);
        if !self.will_have(&self.folder.ca_key()) || !trusted.iter().any(|der| key_of(der) == key_of(&own[0]))
        {
            return Ok(());
        }
        // The usual case needs no signing, and so no reading of the CA's key.
        if exists(files.crl) && self.find_lists(files, &own[0])?.orphans.is_empty() {
            return Ok(());
        }
        let authority = self.authority(now)?;
        let (found, mut record) =
            (self.find_lists(files, &authority.der)?, Record::read(&self.folder.record())?);
        record.merge(known);
        if found.own.is_empty() {
            self.check_first_list(files, &authority, &found, &record)?;
            self.write_list(files, &authority, found, &record, now)?;
        }
        Ok(())
    }

    /// Plans a list with all that the old one and the record name, and with `doomed` if there is one.
    pub(super) fn renew_list(
        &mut self,
        files: ListFiles<'_>,
        doomed: Option<&Certificate>,
        now: OffsetDateTime,
    ) -> Result<usize, SetupError> {
        let authority = self.authority(now)?;
        let (found, mut record) =
            (self.find_lists(files, &authority.der)?, Record::read(&self.folder.record())?);
        if let Some(doomed) = doomed {
            if found.own.is_empty() {
                self.check_first_list(files, &authority, &found, &record)?;
            }
            self.before
                .add_revoked(CertificateId::of(doomed), Some(KeyId::of_public_key(&doomed.public_key)));
            record.merge(&self.before);
        }
        self.write_list(files, &authority, found, &record, now)
    }

    fn find_lists(&self, files: ListFiles<'_>, own: &CertificateDer<'static>) -> Result<Found, SetupError> {
        let mut found = Found { own: Vec::new(), others: Vec::new(), orphans: Vec::new() };
        if exists(files.crl) {
            let mut cas = self.read("client_ca", files.client_ca)?.certificates()?;
            cas.push(own.clone());
            let signer = Certificate::parse(own).map(|ca| Signer::of(&ca).id);
            for list in List::read_all(&Pem::read("revocation list", files.crl)?, &cas)? {
                match list {
                    _ if Some(list.id.ca) == signer => found.own.push(list),
                    _ if list.is_generated && !list.is_verified => found.orphans.push(list),
                    _ => found.others.push(list),
                }
            }
        }
        Ok(found)
    }

    /// Fails if anything shows that this CA has had a list before.
    fn check_first_list(
        &self,
        files: ListFiles<'_>,
        authority: &Authority,
        found: &Found,
        record: &Record,
    ) -> Result<(), SetupError> {
        let (key, ca) = (self.folder.ca_key(), &authority.certificate);
        // A list from before this CA explains why it has none, as release 0.1.0 left it.
        let made = Date(ca.not_before.0 + profile::BACKDATING.whole_seconds());
        let has_predecessor =
            !found.orphans.is_empty() && found.orphans.iter().all(|list| list.version.issued <= made);
        let is_unrecorded = |client: &Certificate| !record.issued.contains_key(&CertificateId::of(client));
        if !exists(&key) {
            return Ok(());
        }
        let key_text = file::decode(&file::read("CA key", &key)?);
        let predates_record = is_generated(ca) && !key_text.contains(KEY_NOTE_WITHOUT_LIST.trim());
        let why = match () {
            () if record.has_list_from(Signer::of(ca)) || key_text.contains(KEY_NOTE.trim()) => {
                "this CA has had one"
            }
            () if has_predecessor => return Ok(()),
            () if !found.orphans.is_empty() => "the list there is signed by no CA in client_ca",
            () if predates_record || clients_in(&self.folder.ca_cert()).iter().any(is_unrecorded) => {
                "this CA may have had one"
            }
            () => return Ok(()),
        };
        Err(SetupError(format!(
            "{} has no revocation list of {}, and {why}; restore the list, or run `bhd cert crl` to make it \
             again from what {} records",
            files.crl.display(),
            self.folder.ca_cert().display(),
            self.folder.record().display(),
        )))
    }

    /// Keeps the lists of a replaced CA in `CRL.old`, and their entries in the record, in case that
    /// CA is trusted again.
    fn retire(&mut self, crl: &Path, lists: &[List]) -> Result<(), SetupError> {
        if lists.is_empty() {
            return Ok(());
        }
        let path = crl.with_added_extension("old");
        let earlier = exists(&path).then(|| file::read("old revocation list", &path)).transpose()?;
        let mut text = file::decode(&earlier.unwrap_or_default());
        text.extend(lists.iter().map(to_pem));
        self.create(&path, text, false, "the list of an earlier CA");
        let revoked = lists.iter().flat_map(|list| list.revoked.keys());
        revoked.for_each(|revoked| self.before.add_revoked(revoked.clone(), None));
        Ok(())
    }

    /// Gives how many certificates the list names.
    fn write_list(
        &mut self,
        files: ListFiles<'_>,
        authority: &Authority,
        found: Found,
        record: &Record,
        now: OffsetDateTime,
    ) -> Result<usize, SetupError> {
        let signer = Signer::of(&authority.certificate);
        let id = ListId { ca: signer.id, part: 0 };
        // Revoking must work whatever the clock says.
        let now = now.max(profile::EARLIEST_PLAUSIBLE);
        let recorded = record.revoked.keys().filter(|revoked| revoked.issuer == signer.name);
        let mut revoked =
            BTreeMap::from_iter(recorded.map(|revoked| (revoked.clone(), Date(now.unix_timestamp()))));
        revoked.extend(found.own.iter().flat_map(|list| list.revoked.clone()));

        let versions = found.own.iter().map(|list| &list.version).chain(record.list(id));
        let last = versions.map(|version| version.number.clone()).max().unwrap_or_default();
        // Release 0.1.0 numbered a list by its length.
        let number = last.max(BigUint::from(revoked.len())) + 1_u8;
        let entry = |(revoked, date): (&CertificateId, &Date)| RevokedCertParams {
            serial_number: SerialNumber::from(revoked.serial.to_bytes_be()),
            revocation_time: OffsetDateTime::from_unix_timestamp(date.0).unwrap_or(now),
            reason_code: None,
            invalidity_date: None,
        };
        let params = CertificateRevocationListParams {
            this_update: now,
            next_update: now + profile::AUTHORITY_LIFE,
            crl_number: SerialNumber::from(number.to_bytes_be()),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        let mut text = params.signed_by(&authority.issuer).and_then(|list| list.pem()).map_err(failed)?;
        text.extend(found.others.iter().map(to_pem));
        self.retire(files.crl, &found.orphans)?;
        let why = if revoked.is_empty() { "an empty revocation list" } else { "the revocation list" };
        self.create(files.crl, text, false, why);
        self.after.add_list(id, ListVersion { number, issued: Date(now.unix_timestamp()) });
        let count = revoked.len();
        revoked.into_keys().for_each(|revoked| self.after.add_revoked(revoked, None));
        Ok(count)
    }
}

fn to_pem(list: &List) -> String {
    let lines = String::from_iter(list.der.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n"));
    format!("-----BEGIN X509 CRL-----\n{lines}-----END X509 CRL-----\n")
}
