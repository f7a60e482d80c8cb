//! The hub's own certificate authority: `ca.pem` and `ca.key` in a folder, and what they sign.
//!
//! A key is never replaced, so a crash at any point leaves files that the next start completes.
//! A certificate is replaced only if its subject shows that it was made here.

mod folder;
mod inspect;
mod list;
mod plan;
mod profile;

use std::collections::BTreeSet;
use std::path::Path;

use time::OffsetDateTime;

use super::SetupError;
use super::certificate::Certificate;
use super::pem::Pem;
use super::revocation::{CertificateId, Record};
use crate::protocol::KeyId;
pub(crate) use folder::ca_path;
use folder::exists;
use inspect::signed_by;
pub(crate) use inspect::{clients_in, is_generated};
pub(crate) use plan::{ListFiles, Plan};
pub(crate) use profile::{server_names, wrong_clock};

/// Makes the folder for `cert`, so that a plan can hold it.
pub(crate) fn make_folder(cert: &Path) -> Result<(), SetupError> {
    folder::make_parent(cert)
}

/// Writes a new private key, which the owner of its folder alone can read. It fails if the file is there.
pub(crate) fn write_secret(path: &Path, text: String) -> Result<(), SetupError> {
    folder::Change { replace: false, ..secret(path, text) }.write()
}

/// Like [`write_secret`], in place of any file that is there.
pub(crate) fn replace_secret(path: &Path, text: String) -> Result<(), SetupError> {
    secret(path, text).write()
}

/// Fails if [`replace_secret`] would not be allowed to write there.
pub(crate) fn check_writable(path: &Path) -> Result<(), SetupError> {
    secret(path, String::new()).check()
}

fn secret(path: &Path, text: String) -> folder::Change {
    folder::Change { path: path.to_owned(), text, secret: true, replace: true, why: String::new() }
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
    (name, roles, days): (&str, &[String], u16),
    files: (&Path, &Path),
    lists: Option<ListFiles<'_>>,
    now: OffsetDateTime,
) -> Result<Plan, SetupError> {
    let mut plan = Plan::new(ca, lists);
    if let Some(taken) = [files.0, files.1].into_iter().find(|path| exists(path)) {
        return Err(SetupError(format!("{} exists; choose another name, or move it away", taken.display())));
    }
    let made = plan.sign(&profile::client(name, roles, days, now)?, files, "a client certificate", now)?;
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
