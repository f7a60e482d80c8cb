//! The hub's own certificate authority: `ca.pem` and `ca.key` in a folder, and what they sign.
//!
//! A key is never replaced, so a crash at any point leaves files that the next start completes.
//! A certificate is replaced only if its subject shows that it was made here.

mod folder;
mod list;
mod profile;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rcgen::{CertificateParams, Issuer, KeyPair, PublicKeyData};
use rustls::pki_types::CertificateDer;
use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::SetupError;
use super::certificate::{Certificate, GENERATED_UNIT};
use super::pem::Pem;
use super::revocation::{CertificateId, Record};
use crate::protocol::KeyId;
use crate::redact::redact;
use folder::{Change, Folder};
pub(crate) use list::ListFiles;
pub(crate) use profile::{server_names, wrong_clock};

/// The CA, ready to sign.
struct Authority {
    issuer: Issuer<'static, KeyPair>,
    der: CertificateDer<'static>,
    certificate: Certificate,
}

/// Files to write, worked out without writing any.
#[must_use]
pub(crate) struct Plan {
    folder: Folder,
    changes: Vec<Change>,
    /// What is added to the record before the files are written, and after.
    before: Record,
    after: Record,
    /// A CA that is made now gets a revocation list too.
    has_list: bool,
}

impl Plan {
    /// Holds the folder against other processes until the plan is dropped.
    fn new(cert: &Path, lists: Option<ListFiles<'_>>) -> Self {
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

    fn will_have(&self, path: &Path) -> bool {
        exists(path) || self.planned(path).is_some()
    }

    /// Fails where carrying the plan out would, as far as that shows without writing.
    pub(crate) fn check(&self) -> Result<(), SetupError> {
        self.changes.iter().try_for_each(Change::check)
    }

    pub(crate) fn carry_out(self) -> Result<(), SetupError> {
        self.before.save(&self.folder.record())?;
        self.changes.iter().try_for_each(Change::write)?;
        self.after.save(&self.folder.record())
    }

    fn create(&mut self, path: &Path, text: String, secret: bool, why: &str) {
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
    fn authority(&mut self, now: OffsetDateTime) -> Result<Authority, SetupError> {
        let (cert, key) = (self.folder.ca_cert(), self.folder.ca_key());
        if exists(&cert) && !exists(&key) {
            return Err(SetupError(format!(
                "cannot sign: {} is there without {}; restore the key, or move the certificate away to get a new CA",
                cert.display(),
                key.display(),
            )));
        }
        let key = self.key(
            "CA key",
            &key,
            if self.has_list { list::KEY_NOTE } else { list::KEY_NOTE_WITHOUT_LIST },
        )?;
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
    fn is_ca_misdated(&self, now: OffsetDateTime) -> bool {
        let plausible =
            (profile::EARLIEST_PLAUSIBLE - profile::BACKDATING).unix_timestamp()..=now.unix_timestamp();
        let certificates =
            Pem::read("CA", &self.folder.ca_cert()).and_then(|ca| ca.certificates()).unwrap_or_default();
        let is_misdated = |ca: Certificate| is_generated(&ca) && !plausible.contains(&ca.not_before.0);
        now >= profile::EARLIEST_PLAUSIBLE
            && exists(&self.folder.ca_key())
            && matches!(&certificates[..], [only] if Certificate::parse(only).is_some_and(is_misdated))
    }

    fn sign(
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
        } else if now < profile::EARLIEST_PLAUSIBLE.unix_timestamp() {
            None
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
    certificate.unit.as_deref() == Some(GENERATED_UNIT)
}

/// Where the CA's certificate is, for a server certificate at `cert`.
pub(crate) fn ca_path(cert: &Path) -> PathBuf {
    cert.with_file_name(folder::CA_CERT)
}

/// Makes the folder for `cert`, so that a plan can hold it.
pub(crate) fn make_folder(cert: &Path) -> Result<(), SetupError> {
    folder::make_parent(cert)
}

/// What it takes to have a fresh server certificate for `names`, and a first revocation list.
/// `known` is what a running hub remembers of earlier lists.
pub(crate) fn plan_server(
    (cert, key): (&Path, &Path),
    names: &BTreeSet<String>,
    lists: Option<(ListFiles<'_>, &Record)>,
    now: OffsetDateTime,
) -> Result<Plan, SetupError> {
    let mut plan = Plan::new(cert, lists.map(|(files, _)| files));
    let places = [cert, key, &plan.folder.ca_cert(), &plan.folder.ca_key()].map(Path::to_owned);
    if (0..4).any(|one| places[..one].iter().any(|other| folder::same_place(&places[one], other))) {
        return Err(SetupError(
            "with generate = true, cert and key must be two files, and not ca.pem or ca.key".into(),
        ));
    }

    let old = exists(cert).then(|| Pem::read("certificate", cert)?.certificates()).transpose()?;
    let old = old.map(|mut chain| chain.swap_remove(0));
    let ours = old.as_ref().and_then(|der| Some((der, Certificate::parse(der).filter(is_generated)?)));
    let why = match &ours {
        Some((der, _)) => plan.staleness(der, key, names, now),
        None => old.is_none().then_some("a new server certificate"),
    };
    if ours.is_some() && plan.is_ca_misdated(now) {
        plan.authority(now)?;
    }
    if let Some(why) = why {
        let mut params = profile::server(names, now)?;
        // If the old one is dated in the future, this clock may be the wrong one. The new one is good by both.
        if let Some((_, old)) = ours.filter(|(_, old)| old.not_before.0 > now.unix_timestamp()) {
            let end = OffsetDateTime::from_unix_timestamp(old.not_after.0).unwrap_or(now);
            params.not_after = end.clamp(params.not_after, now + profile::LONGEST_SERVER_LIFE);
        }
        plan.sign(&params, (cert, key), why, now)?;
    }
    if let Some((files, known)) = lists {
        plan.ensure_list(files, known, now)?;
    }
    Ok(plan)
}

/// A new client certificate and key at `files`, from the CA at `ca`.
pub(crate) fn plan_client(
    ca: &Path,
    (name, days): (&str, u16),
    files: (&Path, &Path),
    lists: Option<ListFiles<'_>>,
    now: OffsetDateTime,
) -> Result<Plan, SetupError> {
    let mut plan = Plan::new(ca, lists);
    if let Some(taken) = [files.0, files.1].into_iter().find(|path| exists(path)) {
        return Err(SetupError(format!("{} exists; choose another name, or move it away", taken.display())));
    }
    let made = plan.sign(&profile::client(name, days, now)?, files, "a client certificate", now)?;
    plan.before.issued.insert(CertificateId::of(&made), KeyId::of_public_key(&made.public_key));
    if let Some(lists) = lists {
        plan.ensure_list(lists, &Record::default(), now)?;
    }
    Ok(plan)
}

/// Writes the list of the CA at `ca` again, with `doomed` added if there is one. Also gives how many
/// certificates the list names.
pub(crate) fn plan_list(
    ca: &Path,
    lists: ListFiles<'_>,
    doomed: Option<&Pem>,
    now: OffsetDateTime,
) -> Result<(Plan, usize), SetupError> {
    let mut plan = Plan::new(ca, Some(lists));
    let ca = Pem::read("CA", &plan.folder.ca_cert())?;
    let doomed = doomed.map(|doomed| {
        let der = doomed.certificates()?.swap_remove(0);
        let ours = Certificate::parse(&der).filter(|_| signed_by(&der, &ca));
        ours.ok_or_else(|| doomed.unusable(format_args!("it was not signed by {}", ca.origin())))
    });
    let count = plan.renew_list(lists, doomed.transpose()?.as_ref(), now)?;
    Ok((plan, count))
}

/// The client certificates from the CA at `ca` that lie in its folder.
pub(crate) fn clients_in(ca: &Path) -> Vec<Certificate> {
    let (Ok(entries), Ok(ca)) = (std::fs::read_dir(ca.with_file_name(".")), Pem::read("CA", ca)) else {
        return Vec::new();
    };
    let paths = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|end| end == "pem"));
    let ders = paths
        .filter_map(|path| Pem::read("certificate", &path).ok()?.certificates().ok()?.into_iter().next());
    let is_client = |leaf: &Certificate| is_generated(leaf) && leaf.names.is_empty() && !leaf.can_sign;
    ders.filter_map(|der| Certificate::parse(&der).filter(|leaf| is_client(leaf) && signed_by(&der, &ca)))
        .collect()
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

    #[test]
    fn what_a_clock_dated_in_the_future_is_made_again_with_the_same_keys_once_it_is_right() {
        let folder = tempfile::tempdir().unwrap();
        let [cert, key, ca] = ["server.pem", "server.key", "ca.pem"].map(|name| folder.path().join(name));
        let (names, now) = (server_names(&[]).unwrap(), OffsetDateTime::now_utc());
        let plan_at = |time| plan_server((&cert, &key), &names, None, time);
        let read =
            |path| Certificate::parse(&Pem::read("", path).unwrap().certificates().unwrap()[0]).unwrap();

        assert_eq!(plan_at(OffsetDateTime::UNIX_EPOCH).err(), Some(wrong_clock()));
        plan_at(now + Duration::days(30_000)).unwrap().carry_out().unwrap();
        assert_eq!(plan_at(OffsetDateTime::UNIX_EPOCH).unwrap().describe(), [""; 0]);
        let wrong = read(&ca);
        plan_at(now).unwrap().carry_out().unwrap();
        assert!([&ca, &cert].iter().all(|path| read(path).not_before.0 < now.unix_timestamp()));
        assert_eq!((read(&ca).subject, read(&ca).public_key), (wrong.subject, wrong.public_key));
        assert_eq!(plan_at(now).unwrap().describe(), [""; 0]);
    }
}
