//! The hub's own certificate authority: `ca.pem` and `ca.key` in a folder, and what they sign.
//!
//! A key is never replaced, so a crash at any point leaves files that the next start completes.
//! A certificate is replaced only if its subject shows that it was made here.

mod folder;
mod profile;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rcgen::{
    CertificateParams, CertificateRevocationListParams, Issuer, KeyIdMethod, KeyPair, PublicKeyData,
    RevokedCertParams, SerialNumber,
};
use rustls::pki_types::CertificateDer;
use time::OffsetDateTime;
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};

use super::SetupError;
use super::certificate::Certificate;
use super::pem::Pem;
use folder::{Change, Folder};
pub(crate) use profile::server_names;

/// Files to write, worked out without writing any.
#[must_use]
pub(crate) struct Plan {
    folder: Folder,
    changes: Vec<Change>,
}

impl Plan {
    /// Holds the folder against other processes until the plan is dropped.
    fn new(cert: &Path) -> Self {
        Self { folder: Folder::around(cert), changes: Vec::new() }
    }

    /// Each file and why, such as `certs/ca.pem (a new CA)`.
    pub(crate) fn describe(&self) -> Vec<String> {
        self.changes.iter().map(|change| format!("{} ({})", change.path.display(), change.why)).collect()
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

    fn will_have(&self, path: &Path) -> bool {
        exists(path) || self.planned(path).is_some()
    }

    /// Fails where carrying the plan out would, as far as that shows without writing.
    pub(crate) fn check(&self) -> Result<(), SetupError> {
        self.changes.iter().try_for_each(Change::check)
    }

    pub(crate) fn carry_out(self) -> Result<(), SetupError> {
        self.changes.iter().try_for_each(Change::write)
    }

    fn create(&mut self, path: &Path, text: String, secret: bool, why: &str) {
        let replace = exists(path);
        self.changes.push(Change { path: path.to_owned(), text, secret, replace, why: why.to_owned() });
    }

    /// The key in this file, or a new one to be written there.
    fn key(&mut self, what: &str, path: &Path) -> Result<KeyPair, SetupError> {
        if self.will_have(path) {
            let pem = self.read(what, path)?;
            return KeyPair::try_from(&pem.private_key()?).map_err(|error| pem.unusable(error));
        }
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(failed)?;
        self.create(path, key.serialize_pem(), true, &format!("a new {what}"));
        Ok(key)
    }

    /// The folder's CA, which is made if it is not there.
    fn authority(&mut self, now: OffsetDateTime) -> Result<Issuer<'static, KeyPair>, SetupError> {
        let (cert, key) = (self.folder.ca_cert(), self.folder.ca_key());
        if exists(&cert) && !exists(&key) {
            return Err(SetupError(format!(
                "cannot sign: {} is there without {}; restore the key, or move the certificate away to get a new CA",
                cert.display(),
                key.display(),
            )));
        }
        let key = self.key("CA key", &key)?;
        if !self.will_have(&cert) {
            let made = profile::authority(&key, now)?.self_signed(&key).map_err(failed)?;
            self.create(&cert, made.pem(), false, "a new CA, for clients to trust");
        }
        let pem = self.read("CA", &cert)?;
        let public_key = key.subject_public_key_info();
        let own =
            |der: &CertificateDer<'_>| Certificate::parse(der).is_some_and(|ca| ca.public_key == public_key);
        let der = pem
            .certificates()?
            .into_iter()
            .find(own)
            .ok_or_else(|| pem.unusable("it does not match ca.key"))?;
        Issuer::from_ca_cert_der(&der, key).map_err(|error| pem.unusable(error))
    }

    fn sign(
        &mut self,
        params: &CertificateParams,
        (cert, key): (&Path, &Path),
        why: &str,
        now: OffsetDateTime,
    ) -> Result<(), SetupError> {
        let authority = self.authority(now)?;
        let key = self.key("key", key)?;
        self.create(cert, params.signed_by(&key, &authority).map_err(failed)?.pem(), false, why);
        Ok(())
    }

    /// Why the server certificate, which was made here, must be made again.
    fn staleness(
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
        } else if !exists(&ca) || Pem::read("CA", &ca).is_ok_and(|ca| !signed_by(der, &ca)) {
            Some("the CA has changed")
        } else if BTreeSet::from_iter(leaf.names) != *names {
            Some("the names have changed")
        } else if (end - now) * 3 <= end - start {
            Some("a third of its life or less was left")
        } else {
            (now < start).then_some("it was dated in the future")
        }
    }
}

/// Whether bhd made this certificate, and so may replace it.
pub(crate) fn is_generated(certificate: &Certificate) -> bool {
    certificate.unit.as_deref() == Some(profile::UNIT)
}

/// Where the CA's certificate is, for a server certificate at `cert`.
pub(crate) fn ca_path(cert: &Path) -> PathBuf {
    cert.with_file_name(folder::CA_CERT)
}

/// Makes the folder for `cert`, so that a plan can hold it.
pub(crate) fn make_folder(cert: &Path) -> Result<(), SetupError> {
    folder::make_parent(cert)
}

/// What it takes to have a fresh server certificate for `names`, and an empty `crl` if that is absent.
pub(crate) fn plan_server(
    (cert, key): (&Path, &Path),
    names: &BTreeSet<String>,
    crl: Option<&Path>,
    now: OffsetDateTime,
) -> Result<Plan, SetupError> {
    let mut plan = Plan::new(cert);
    let places = [cert, key, &plan.folder.ca_cert(), &plan.folder.ca_key()].map(Path::to_owned);
    if (0..4).any(|one| places[..one].iter().any(|other| folder::same_place(&places[one], other))) {
        return Err(SetupError(
            "with generate = true, cert and key must be two files, and not ca.pem or ca.key".into(),
        ));
    }

    let why = if exists(cert) {
        let chain = Pem::read("certificate", cert)?.certificates()?;
        let ours =
            chain.first().filter(|der| Certificate::parse(der).is_some_and(|leaf| is_generated(&leaf)));
        ours.and_then(|der| plan.staleness(der, key, names, now))
    } else {
        Some("a new server certificate")
    };
    if let Some(why) = why {
        plan.sign(&profile::server(names, now)?, (cert, key), why, now)?;
    }
    if let Some(crl) = crl.filter(|crl| !exists(crl)) {
        let list = revocation_list(&plan.authority(now)?, Vec::new(), now)?;
        plan.create(crl, list, false, "an empty revocation list");
    }
    Ok(plan)
}

/// A new client certificate and key at `files`, from the CA at `ca`.
pub(crate) fn plan_client(
    ca: &Path,
    name: &str,
    days: u16,
    files: (&Path, &Path),
    now: OffsetDateTime,
) -> Result<Plan, SetupError> {
    let mut plan = Plan::new(ca);
    if let Some(taken) = [files.0, files.1].into_iter().find(|path| exists(path)) {
        return Err(SetupError(format!("{} exists; choose another name, or move it away", taken.display())));
    }
    plan.sign(&profile::client(name, days, now)?, files, "a client certificate", now)?;
    Ok(plan)
}

/// Adds a certificate to the list at `crl`, which must be the work of the CA at `ca`.
pub(crate) fn plan_revocation(
    ca: &Path,
    crl: &Path,
    doomed: &Pem,
    now: OffsetDateTime,
) -> Result<Plan, SetupError> {
    let mut plan = Plan::new(ca);
    let ca = Pem::read("CA", &plan.folder.ca_cert())?;
    let der = doomed.certificates()?.swap_remove(0);
    let serial = Certificate::parse(&der).filter(|_| signed_by(&der, &ca)).map(|leaf| leaf.serial);
    let serial =
        serial.ok_or_else(|| doomed.unusable(format_args!("it was not signed by {}", ca.origin())))?;

    let mut revoked = vec![(serial, now)];
    if exists(crl) {
        let (pem, cas) = (Pem::read("revocation list", crl)?, ca.certificates()?);
        for der in pem.revocation_lists()? {
            let list = CertificateRevocationList::from_der(&der).ok().map(|(_, list)| list).filter(|list| {
                let mut cas = cas.iter().filter_map(|der| X509Certificate::from_der(der).ok());
                list.issuer().iter_organizational_unit().any(|unit| unit.as_str() == Ok(profile::UNIT))
                    && cas.any(|(_, ca)| list.verify_signature(ca.public_key()).is_ok())
            });
            let list = list.ok_or_else(|| pem.unusable("bhd did not make it, and will not replace it"))?;
            let entries = list.iter_revoked_certificates();
            revoked.extend(
                entries.map(|entry| (entry.raw_serial().to_vec(), entry.revocation_date.to_datetime())),
            );
        }
    }
    revoked.sort();
    revoked.dedup_by(|later, first| later.0 == first.0);
    let list = revocation_list(&plan.authority(now)?, revoked, now)?;
    plan.create(crl, list, false, "the revocation list");
    Ok(plan)
}

fn revocation_list(
    authority: &Issuer<'_, KeyPair>,
    revoked: Vec<(Vec<u8>, OffsetDateTime)>,
    now: OffsetDateTime,
) -> Result<String, SetupError> {
    let entry = |(serial, revocation_time)| RevokedCertParams {
        serial_number: SerialNumber::from(serial),
        revocation_time,
        reason_code: None,
        invalidity_date: None,
    };
    let params = CertificateRevocationListParams {
        this_update: now,
        next_update: now + profile::AUTHORITY_LIFE,
        // The list only grows, so its length numbers it.
        crl_number: SerialNumber::from(revoked.len() as u64 + 1),
        issuing_distribution_point: None,
        revoked_certs: revoked.into_iter().map(entry).collect(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    params.signed_by(authority).and_then(|list| list.pem()).map_err(failed)
}

fn signed_by(der: &[u8], ca: &Pem) -> bool {
    let Ok((_, leaf)) = X509Certificate::from_der(der) else { return false };
    ca.certificates().unwrap_or_default().iter().any(|der| {
        X509Certificate::from_der(der)
            .is_ok_and(|(_, ca)| leaf.verify_signature(Some(ca.public_key())).is_ok())
    })
}

/// True for a dangling link and for a path that cannot be looked at: neither may be written over.
fn exists(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
}

fn failed(error: impl std::fmt::Display) -> SetupError {
    SetupError(format!("cannot make a certificate: {error}"))
}

#[cfg(test)]
mod tests {
    use time::Duration;

    use super::*;

    #[test]
    fn the_server_certificate_is_reissued_when_a_third_of_its_life_is_left() {
        let folder = tempfile::tempdir().unwrap();
        let (cert, key) = (folder.path().join("server.pem"), folder.path().join("server.key"));
        let names = server_names(&[]).unwrap();
        let start = OffsetDateTime::now_utc();
        let plan_after =
            |days| plan_server((&cert, &key), &names, None, start + Duration::days(days)).unwrap();

        plan_after(0).carry_out().unwrap();
        assert_eq!(plan_after(240).describe(), [""; 0]);
        assert_eq!(
            plan_after(245).describe(),
            [format!("{} (a third of its life or less was left)", cert.display())]
        );
        plan_after(245).carry_out().unwrap();
        assert_eq!(plan_after(246).describe(), [""; 0]);
    }
}
