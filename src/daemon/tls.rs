//! The hub's certificates as loaded at one moment, and what is wrong with them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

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
    /// Of the files' contents.
    fingerprint: u64,
}

pub(super) struct Expiry {
    /// `server`, `ca`, `client_ca` or `crl`.
    pub(super) role: &'static str,
    origin: String,
    pub(super) date: Date,
}

pub(super) struct Problem {
    /// Clients will be turned away for it.
    pub(super) fatal: bool,
    pub(super) text: String,
}

/// The files, with what `generate` would change already in them.
struct TlsInputs<'a> {
    files: &'a TlsFiles,
    /// What a running hub remembers of revocations.
    known: &'a Record,
    plan: Option<Plan>,
    cert: Pem,
    key: Pem,
    ca: Option<Pem>,
    client_ca: Option<Pem>,
    crl: Option<Pem>,
}

impl<'a> TlsInputs<'a> {
    fn read(files: &'a TlsFiles, known: &'a Record) -> Result<Self, SetupError> {
        let plan = files.generate.then(|| {
            let names = authority::server_names(&files.names)?;
            authority::plan_server(
                (&files.cert, &files.key),
                &names,
                files.lists().map(|lists| (lists, known)),
                OffsetDateTime::now_utc(),
            )
        });
        Self::with_plan(files, known, plan.transpose()?)
    }

    fn with_plan(files: &'a TlsFiles, known: &'a Record, plan: Option<Plan>) -> Result<Self, SetupError> {
        let read =
            |what, path| plan.as_ref().map_or_else(|| Pem::read(what, path), |plan| plan.read(what, path));
        let ca = authority::ca_path(&files.cert);
        let read_list = |path: &'a std::path::Path| {
            let advice = "; restore it, or for the hub's own CA run `bhd cert crl`";
            read("revocation list", path)
                .map_err(|error| if path.exists() { error } else { SetupError(error.0 + advice) })
        };
        Ok(Self {
            files,
            known,
            cert: read("certificate", &files.cert)?,
            key: read("key", &files.key)?,
            ca: files.generate.then(|| read("CA", &ca).ok()).flatten(),
            client_ca: files.client_ca.as_ref().map(|path| read("client_ca", path)).transpose()?,
            crl: files.crl.as_deref().map(read_list).transpose()?,
            plan,
        })
    }

    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.cert, &self.key, &self.ca, &self.client_ca, &self.crl).hash(&mut hasher);
        hasher.finish()
    }

    fn assemble(&self) -> Result<Tls, SetupError> {
        let credentials = Credentials::load(&self.cert, &self.key)?;
        let record_path = self.files.record_path();
        let mut record =
            self.client_ca.as_ref().map(|_| Record::read(&record_path)).transpose()?.unwrap_or_default();
        record.merge(self.known);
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
            own_ca: self.files.own_ca(),
            record,
            record_path,
            server,
            leaf,
            expiries,
            unmanaged: self.plan.is_some() && !generated,
            fingerprint: self.fingerprint(),
        })
    }
}

impl Tls {
    /// Loads the files, once `generate` has made or renewed them. Nothing is written unless all will load.
    /// `known` is what a running hub remembers of revocations.
    pub(super) fn load(files: &TlsFiles, known: &Record) -> Result<Self, SetupError> {
        if files.generate {
            authority::make_folder(&files.cert)?;
        }
        let inputs = TlsInputs::read(files, known)?;
        let is_routine = inputs.plan.as_ref().is_some_and(Plan::is_routine);
        Self::commit(inputs).or_else(|error| {
            let as_it_is = is_routine.then(|| TlsInputs::with_plan(files, known, None)?.assemble());
            let tls = as_it_is
                .and_then(Result::ok)
                .filter(|tls| tls.leaf.not_after.0 > OffsetDateTime::now_utc().unix_timestamp());
            tls.inspect(|_| {
                tracing::warn!("cannot renew the certificate, so the old one stays in use: {error}")
            })
            .ok_or(error)
        })
    }

    /// Like [`Self::load`], but `None` if the files are the ones in use.
    pub(super) fn load_changed(&self, files: &TlsFiles, known: &Record) -> Result<Option<Self>, SetupError> {
        let inputs = TlsInputs::read(files, known)?;
        (inputs.fingerprint() != self.fingerprint).then(|| Self::commit(inputs)).transpose()
    }

    /// What [`Self::load`] would give, and the files that it would write.
    pub(super) fn dry_run(files: &TlsFiles) -> Result<(Self, Vec<String>), SetupError> {
        let known = Record::default();
        let inputs = TlsInputs::read(files, &known)?;
        inputs.plan.iter().try_for_each(Plan::check)?;
        Ok((inputs.assemble()?, inputs.plan.iter().flat_map(Plan::describe).collect()))
    }

    fn commit(inputs: TlsInputs<'_>) -> Result<Self, SetupError> {
        let tls = inputs.assemble()?;
        if let Some(plan) = inputs.plan {
            let written = plan.describe();
            plan.carry_out()?;
            written.iter().for_each(|file| tracing::info!("wrote {file}"));
        }
        Ok(tls)
    }

    pub(super) fn problems(&self) -> Vec<Problem> {
        let now = OffsetDateTime::now_utc().unix_timestamp();
        let own = &self.origin;
        let mut problems = Vec::new();
        let mut note = |fatal, text| problems.push(Problem { fatal, text });
        for Expiry { role, origin, date } in &self.expiries {
            // Many CAs make lists that last only days.
            let days = (date.0 - now + 12 * 3600) / (24 * 3600);
            if date.0 < now {
                note(*role == "server", format!("{origin} expired on {date}; renew it"));
            } else if days <= WARNING_DAYS && *role != "crl" {
                note(false, format!("{origin} expires in {days} days, on {date}; renew it"));
            }
        }
        if let Some(revocations) = self.server.revocations() {
            revocations.warnings.iter().for_each(|warning| note(false, warning.clone()));
            revocations.doubt.iter().for_each(|doubt| note(true, doubt.clone()));
        }
        if self.leaf.not_before.0 > now {
            note(
                true,
                format!("{own} is not valid until {}; check this machine's clock", self.leaf.not_before),
            );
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
