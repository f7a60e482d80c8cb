//! The files that must be written in the CA's folder, worked out before any is written.

use std::collections::BTreeSet;
use std::path::Path;

use rcgen::{CertificateParams, Issuer, KeyPair, PublicKeyData};
use rustls::pki_types::CertificateDer;
use time::OffsetDateTime;

use super::folder::{self, Change, Folder, ca_path, exists};
use super::inspect::{is_generated, signed_by};
use super::profile::{self, failed};
use crate::redact::redact;
use crate::transport::SetupError;
use crate::transport::certificate::Certificate;
use crate::transport::pem::Pem;
use crate::transport::revocation::Record;

/// Ends the `ca.key` of a CA that is made with a list, since that file is in every backup.
pub(super) const KEY_NOTE: &str = "# This CA has a revocation list. Back that up along with this key.\n";

/// Ends the `ca.key` of a CA that is made without a list. A key with neither note is from release 0.1.0.
pub(super) const KEY_NOTE_WITHOUT_LIST: &str =
    "# bhd notes in ca.record whether this CA has a revocation list.\n";

const AGED: &str = "a third of its life or less was left";

/// The `crl` and `client_ca` of the config.
#[derive(Clone, Copy)]
pub(crate) struct ListFiles<'a> {
    pub(crate) crl: &'a Path,
    pub(crate) client_ca: &'a Path,
}

/// The CA, ready to sign.
pub(super) struct Authority {
    pub(super) issuer: Issuer<'static, KeyPair>,
    pub(super) der: CertificateDer<'static>,
    pub(super) certificate: Certificate,
}

/// Files to write, worked out without writing any.
#[must_use]
pub(crate) struct Plan {
    pub(super) folder: Folder,
    changes: Vec<Change>,
    /// What is added to the record before the files are written, and after.
    pub(super) before: Record,
    pub(super) after: Record,
    /// A CA that is made now gets a revocation list too.
    has_list: bool,
}

impl Plan {
    /// Holds the folder against other processes until the plan is dropped.
    pub(super) fn new(cert: &Path, lists: Option<ListFiles<'_>>) -> Self {
        let (before, after) = (Record::default(), Record::default());
        let has_list = lists.is_some_and(|lists| folder::same_place(lists.client_ca, &ca_path(cert)));
        Self { folder: Folder::around(cert), changes: Vec::new(), before, after, has_list }
    }

    /// Each file and why, such as `certs/ca.pem (a new CA)`.
    pub(crate) fn describe(&self) -> Vec<String> {
        self.changes
            .iter()
            .map(|change| redact(&format!("{} ({})", change.path.display(), change.why)))
            .collect()
    }

    /// A file as it will be once the plan is carried out.
    pub(crate) fn read(&self, what: &str, path: &Path) -> Result<Pem, SetupError> {
        match self.planned(path) {
            Some(change) => Ok(Pem::new(format!("{what} {}", path.display()), &*change.text)),
            None => Pem::read(what, path),
        }
    }

    fn planned(&self, path: &Path) -> Option<&Change> {
        self.changes.iter().find(|change| folder::same_place(&change.path, path))
    }

    pub(super) fn will_have(&self, path: &Path) -> bool {
        exists(path) || self.planned(path).is_some()
    }

    /// Whether all that it does is to renew the server certificate for its age.
    pub(crate) fn is_routine(&self) -> bool {
        matches!(&self.changes[..], [only] if only.why == AGED)
    }

    /// The file of the first private key that it would make.
    pub(crate) fn new_key(&self) -> Option<String> {
        let change = self.changes.iter().find(|change| change.secret)?;
        Some(redact(&change.path.display().to_string()))
    }

    /// Fails where carrying the plan out would, as far as that shows without writing.
    pub(crate) fn check(&self) -> Result<(), SetupError> {
        self.changes.iter().try_for_each(Change::check)
    }

    /// No file is put in place until all are written, so a full disk leaves them as they were.
    pub(crate) fn carry_out(self) -> Result<(), SetupError> {
        let drafts = self.changes.iter().map(Change::draft).collect::<Result<Vec<_>, _>>()?;
        self.before.save(&self.folder.record())?;
        self.changes.iter().zip(drafts).try_for_each(|(change, draft)| change.put_in_place(draft))?;
        self.after.save(&self.folder.record())
    }

    pub(super) fn create(&mut self, path: &Path, text: String, secret: bool, why: &str) {
        let replace = exists(path);
        self.changes.push(Change { path: path.to_owned(), text, secret, replace, why: why.to_owned() });
    }

    /// The key in this file, or a new one to be written there with `note` after it.
    fn key(&mut self, what: &str, path: &Path, note: &str) -> Result<KeyPair, SetupError> {
        if self.will_have(path) {
            let pem = self.read(what, path)?;
            return KeyPair::try_from(&pem.private_key()?).map_err(|error| pem.unusable(error));
        }
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(failed)?;
        self.create(path, key.serialize_pem() + note, true, &format!("a new {what}"));
        Ok(key)
    }

    /// The folder's CA, which is made if it is not there.
    pub(super) fn authority(&mut self, now: OffsetDateTime) -> Result<Authority, SetupError> {
        let (cert, key) = (self.folder.ca_cert(), self.folder.ca_key());
        if exists(&cert) && !exists(&key) {
            return Err(SetupError(format!(
                "cannot sign: {} is there without {}; restore the key, or move the certificate away to get a new CA",
                cert.display(),
                key.display(),
            )));
        }
        let key = self.key("CA key", &key, if self.has_list { KEY_NOTE } else { KEY_NOTE_WITHOUT_LIST })?;
        let is_misdated = self.planned(&cert).is_none() && self.is_ca_misdated(now);
        if is_misdated || !self.will_have(&cert) {
            let made = profile::authority(&key, now)?.self_signed(&key).map_err(failed)?;
            let why = if is_misdated {
                "the same CA, which a wrong clock had dated"
            } else {
                "a new CA, for clients to trust"
            };
            self.create(&cert, made.pem(), false, why);
        }
        let pem = self.read("CA", &cert)?;
        let public_key = key.subject_public_key_info();
        let mut certificates =
            pem.certificates()?.into_iter().filter_map(|der| Some((Certificate::parse(&der)?, der)));
        let own = certificates.find(|(ca, _)| ca.public_key == public_key);
        let (certificate, der) = own.ok_or_else(|| pem.unusable("it does not match ca.key"))?;
        let issuer = Issuer::from_ca_cert_der(&der, key).map_err(|error| pem.unusable(error))?;
        Ok(Authority { issuer, der, certificate })
    }

    /// Whether the CA's certificate was made here while the clock was far behind, or ahead.
    pub(super) fn is_ca_misdated(&self, now: OffsetDateTime) -> bool {
        let plausible =
            (profile::EARLIEST_PLAUSIBLE - profile::BACKDATING).unix_timestamp()..=now.unix_timestamp();
        let certificates =
            Pem::read("CA", &self.folder.ca_cert()).and_then(|ca| ca.certificates()).unwrap_or_default();
        let is_misdated = |ca: Certificate| is_generated(&ca) && !plausible.contains(&ca.not_before.0);
        now >= profile::EARLIEST_PLAUSIBLE
            && exists(&self.folder.ca_key())
            && matches!(&certificates[..], [only] if Certificate::parse(only).is_some_and(is_misdated))
    }

    pub(super) fn sign(
        &mut self,
        params: &CertificateParams,
        (cert, key): (&Path, &Path),
        why: &str,
        now: OffsetDateTime,
    ) -> Result<Certificate, SetupError> {
        let authority = self.authority(now)?;
        let made = params.signed_by(&self.key("key", key, "")?, &authority.issuer).map_err(failed)?;
        self.create(cert, made.pem(), false, why);
        Certificate::parse(made.der()).ok_or_else(|| failed("it cannot be read back"))
    }

    /// Why the server certificate, which was made here, must be made again.
    pub(super) fn staleness(
        &self,
        der: &[u8],
        key: &Path,
        names: &BTreeSet<String>,
        now: OffsetDateTime,
    ) -> Option<&'static str> {
        let leaf = Certificate::parse(der)?;
        let (start, end, now) = (leaf.not_before.0, leaf.not_after.0, now.unix_timestamp());
        let ca = self.folder.ca_cert();
        if !exists(key) {
            Some("its key was gone")
        } else if now < profile::EARLIEST_PLAUSIBLE.unix_timestamp() {
            None
        } else if !exists(&ca) || Pem::read("CA", &ca).is_ok_and(|ca| !signed_by(der, &ca)) {
            Some("the CA has changed")
        } else if BTreeSet::from_iter(leaf.names) != *names {
            Some("the names have changed")
        } else if (end - now) * 3 <= end - start {
            Some(AGED)
        } else {
            (now < start).then_some("it was dated in the future")
        }
    }
}
