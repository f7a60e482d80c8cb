//! The hub's certificates as loaded at one moment, and what is wrong with them.

use std::path::{Path, PathBuf};

use time::OffsetDateTime;

use super::config::TlsFiles;
use crate::transport::SetupError;
use crate::transport::authority::{self, Plan};
use crate::transport::certificate::{Certificate, Date};
use crate::transport::credentials::Credentials;
use crate::transport::pem::Pem;
use crate::transport::revocation::Record;
use crate::transport::server::ServerTls;

/// Expiry is worth a warning from this many days before.
const WARNING_DAYS: i64 = 14;

pub(super) struct Tls {
    pub(super) server: ServerTls,
    pub(super) leaf: Certificate,
    /// The file of that, for messages.
    origin: String,
    /// The hub's own chain first.
    pub(super) expiries: Vec<Expiry>,
    /// The certificate of the hub's own CA, if it has one.
    pub(super) own_ca: Option<PathBuf>,
    /// The record as it was when the lists were checked against it, and its place.
    pub(super) record: Record,
    pub(super) record_path: PathBuf,
    /// `generate` is on, but the certificate is somebody else's work.
    unmanaged: bool,
    pems: Pems,
}

pub(super) struct Expiry {
    /// `server`, `ca`, `client_ca` or `crl`.
    pub(super) role: &'static str,
    origin: String,
    pub(super) date: Date,
}

impl Expiry {
    fn expired(&self) -> String {
        format!("{} expired on {}; renew it", self.origin, self.date)
    }
}

pub(super) struct Problem {
    /// Clients will be turned away for it.
    pub(super) fatal: bool,
    pub(super) text: String,
}

/// The contents of the files.
#[derive(Clone, PartialEq)]
struct Pems {
    cert: Pem,
    key: Pem,
    ca: Option<Pem>,
    client_ca: Option<Pem>,
    crl: Option<Pem>,
}

/// What `generate` would write.
fn plan(files: &TlsFiles, known: &Record) -> Result<Option<Plan>, SetupError> {
    let plan = files.generate.then(|| {
        let names = authority::server_names(&files.names)?;
        authority::plan_server(
            (&files.cert, &files.key),
            &names,
            files.lists().map(|lists| (lists, known)),
            OffsetDateTime::now_utc(),
        )
    });
    plan.transpose()
}

impl Pems {
    /// As they will be once the plan is carried out.
    fn read(files: &TlsFiles, plan: Option<&Plan>) -> Result<Self, SetupError> {
        let read =
            |what, path: &Path| plan.map_or_else(|| Pem::read(what, path), |plan| plan.read(what, path));
        let read_list = |path: &Path| {
            let advice = "; restore it, or for the hub's own CA run `bhd cert crl`";
            read("revocation list", path)
                .map_err(|error| if path.exists() { error } else { SetupError(error.0 + advice) })
        };
        Ok(Self {
            cert: read("certificate", &files.cert)?,
            key: read("key", &files.key)?,
            ca: files.generate.then(|| read("CA", &authority::ca_path(&files.cert)).ok()).flatten(),
            client_ca: files.client_ca.as_ref().map(|path| read("client_ca", path)).transpose()?,
            crl: files.crl.as_deref().map(read_list).transpose()?,
        })
    }

    fn assemble(self, files: &TlsFiles, known: &Record) -> Result<Tls, SetupError> {
        let stored = self.client_ca.as_ref().map(|_| Record::read(&files.record_path())).transpose()?;
        let mut record = stored.unwrap_or_default();
        record.merge(known);
        self.assemble_with(files, record)
    }

    fn assemble_with(self, files: &TlsFiles, record: Record) -> Result<Tls, SetupError> {
        let credentials = Credentials::load(&self.cert, &self.key)?;
        let server = ServerTls::new(&credentials, self.client_ca.as_ref(), self.crl.as_ref(), &record)?;
        let leaf = credentials.leaf.clone();
        let generated = authority::is_generated(&leaf);

        // A chain is good only for as long as all of it is.
        let own = self.cert.origin();
        let first = credentials
            .intermediates()
            .filter(|link| link.not_after < leaf.not_after)
            .min_by_key(|link| link.not_after);
        let mut expiries = vec![Expiry {
            role: "server",
            origin: first
                .map_or(own.to_owned(), |link| format!("the intermediate {} in {own}", link.title())),
            date: first.unwrap_or(&leaf).not_after,
        }];
        for (role, pem) in
            [("ca", self.ca.as_ref().filter(|_| generated)), ("client_ca", self.client_ca.as_ref())]
        {
            let Some(pem) = pem else { continue };
            let first = pem
                .certificates()?
                .iter()
                .filter_map(|der| Certificate::parse(der))
                .map(|ca| ca.not_after)
                .min();
            expiries.extend(first.map(|date| Expiry { role, origin: pem.origin().to_owned(), date }));
        }
        let due = server
            .revocations()
            .and_then(|found| found.lists.iter().filter_map(|list| list.next_update).min());
        expiries.extend(self.crl.iter().zip(due).map(|(crl, date)| Expiry {
            role: "crl",
            origin: crl.origin().to_owned(),
            date,
        }));
        Ok(Tls {
            origin: own.to_owned(),
            own_ca: files.own_ca(),
            record,
            record_path: files.record_path(),
            server,
            leaf,
            expiries,
            unmanaged: files.generate && !generated,
            pems: self,
        })
    }
}

impl Tls {
    /// Loads the files, once `generate` has made or renewed them. Nothing is written unless all will load.
    /// `known` is what a running hub remembers of revocations.
    pub(super) fn load(files: &TlsFiles, known: &Record, in_use: Option<&Self>) -> Result<Self, SetupError> {
        if files.generate {
            authority::make_folder(&files.cert)?;
        }
        let plan = plan(files, known)?;
        let (pems, is_routine) =
            (Pems::read(files, plan.as_ref())?, plan.as_ref().is_some_and(Plan::is_routine));
        pems.assemble(files, known).and_then(|tls| tls.commit(plan, in_use)).or_else(|error| {
            let as_it_is = is_routine.then(|| Pems::read(files, None)?.assemble(files, known));
            let tls = as_it_is
                .and_then(Result::ok)
                .filter(|tls| tls.leaf.not_after.0 > OffsetDateTime::now_utc().unix_timestamp());
            tls.inspect(|_| {
                tracing::warn!("cannot renew the certificate, so the old one stays in use: {error}")
            })
            .ok_or(error)
        })
    }

    /// Like [`Self::load`], but `None` if the files are the ones in use. It makes no key, since one that is gone may
    /// be about to come back.
    pub(super) fn load_changed(&self, files: &TlsFiles, known: &Record) -> Result<Option<Self>, SetupError> {
        let plan = plan(files, known)?;
        if let Some(key) = plan.as_ref().and_then(Plan::new_key) {
            return Err(SetupError(format!("{key} is gone; restore it, or reload to have a new one made")));
        }
        let pems = Pems::read(files, plan.as_ref())?;
        (pems != self.pems).then(|| pems.assemble(files, known)?.commit(plan, Some(self))).transpose()
    }

    /// The certificate in use, with a changed `crl` and `client_ca`, or else with a changed `crl` alone. This is for when
    /// [`Self::load_changed`] fails, since a fault in another file must not hold up a revocation.
    pub(super) fn load_changed_trust(&self, files: &TlsFiles, known: &Record) -> Option<Self> {
        let crl = files.crl.as_ref().map(|path| Pem::read("revocation list", path)).transpose().ok()?;
        let client_ca = Pem::read("client_ca", files.client_ca.as_ref()?).ok();
        let mut record = Record::read(&files.record_path()).unwrap_or_default();
        record.merge(known);
        client_ca
            .into_iter()
            .chain(self.pems.client_ca.clone())
            .map(|client_ca| Pems { client_ca: Some(client_ca), crl: crl.clone(), ..self.pems.clone() })
            .take_while(|pems| *pems != self.pems)
            .find_map(|pems| pems.assemble_with(files, record.clone()).ok())
    }

    /// What [`Self::load`] would give, and the files that it would write.
    pub(super) fn dry_run(files: &TlsFiles) -> Result<(Self, Vec<String>), SetupError> {
        let known = Record::default();
        let plan = plan(files, &known)?;
        let pems = Pems::read(files, plan.as_ref())?;
        plan.iter().try_for_each(Plan::check)?;
        Ok((pems.assemble(files, &known)?, plan.iter().flat_map(Plan::describe).collect()))
    }

    /// Writes the planned files, unless this would put a certificate that is out of date in place of a good one.
    fn commit(self, plan: Option<Plan>, in_use: Option<&Self>) -> Result<Self, SetupError> {
        if let Some(why) = self.out_of_date()
            && in_use.is_some_and(|in_use| in_use.out_of_date().is_none())
        {
            return Err(SetupError(why));
        }
        if let Some(plan) = plan {
            let written = plan.describe();
            plan.carry_out()?;
            written.iter().for_each(|file| tracing::info!("wrote {file}"));
        }
        Ok(self)
    }

    /// Why clients would refuse the hub's own chain for its dates.
    fn out_of_date(&self) -> Option<String> {
        let (now, start) = (OffsetDateTime::now_utc().unix_timestamp(), self.leaf.not_before);
        let expired = self.expiries.first().filter(|own| own.date.0 < now).map(Expiry::expired);
        expired.or_else(|| {
            (start.0 > now)
                .then(|| format!("{} is not valid until {start}; check this machine's clock", self.origin))
        })
    }

    pub(super) fn problems(&self) -> Vec<Problem> {
        let now = OffsetDateTime::now_utc().unix_timestamp();
        let own = &self.origin;
        let mut problems = Vec::new();
        let mut note = |fatal, text| problems.push(Problem { fatal, text });
        self.out_of_date().into_iter().for_each(|why| note(true, why));
        for expiry @ Expiry { role, origin, date } in &self.expiries {
            // Many CAs make lists that last only days.
            let days = (date.0 - now + 12 * 3600) / (24 * 3600);
            if date.0 < now && *role != "server" {
                note(false, expiry.expired());
            } else if date.0 >= now && days <= WARNING_DAYS && *role != "crl" {
                note(false, format!("{origin} expires in {days} days, on {date}; renew it"));
            }
        }
        if let Some(revocations) = self.server.revocations() {
            revocations.warnings.iter().for_each(|warning| note(false, warning.clone()));
            revocations.doubt.iter().for_each(|doubt| note(true, doubt.clone()));
        }

        if self.leaf.names.is_empty() {
            note(false, format!("{own} has no subjectAltName, so most clients will refuse it"));
        }
        if self.unmanaged {
            note(
                false,
                format!("{own} was not made by bhd, so generate = true will not renew it or add names to it"),
            );
        }
        problems
    }

    pub(super) fn log_problems(&self) {
        for Problem { fatal, text } in self.problems() {
            if fatal { tracing::error!("{text}") } else { tracing::warn!("{text}") }
        }
    }
}
