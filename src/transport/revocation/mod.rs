//! Which client certificates are revoked: the lists of the `crl` file, held against `client_ca`.
//!
//! rustls reads only the first list of each issuer, trusts a CA whether or not it is revoked, and
//! passes over a list that it has no CA for. So the lists are sorted and checked here first.

mod record;

use std::collections::{BTreeMap, BTreeSet};

use num_bigint::BigUint;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::oid_registry::{OID_X509_EXT_DELTA_CRL_INDICATOR, OID_X509_EXT_ISSUER_DISTRIBUTION_POINT};
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};

use super::SetupError;
use super::certificate::{Certificate, Date, GENERATED_UNIT};
use super::pem::Pem;
use crate::printable::Printable;
pub(crate) use record::{RECORD_FILE, Record};

/// The start of a SHA-256 hash.
pub(crate) type Fingerprint = u64;

fn fingerprint(parts: &[&[u8]]) -> Fingerprint {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &parts.concat());
    hash.as_ref().first_chunk().map_or(0, |start| u64::from_be_bytes(*start))
}

/// A certificate, as a list names it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct CertificateId {
    /// Of the issuer's name.
    pub(crate) issuer: Fingerprint,
    pub(crate) serial: BigUint,
}

impl CertificateId {
    pub(crate) fn of(certificate: &Certificate) -> Self {
        Self {
            issuer: fingerprint(&[&certificate.issuer]),
            serial: BigUint::from_bytes_be(&certificate.serial),
        }
    }
}

/// What a CA's certificate says of the lists and certificates that it signs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Signer {
    /// Of its name, as in [`CertificateId::issuer`].
    pub(crate) name: Fingerprint,
    /// Of its name and its key, as in [`ListId::ca`].
    pub(crate) id: Fingerprint,
}

impl Signer {
    pub(crate) fn of(ca: &Certificate) -> Self {
        Self { name: fingerprint(&[&ca.subject]), id: fingerprint(&[&ca.subject, &ca.public_key]) }
    }
}

/// Lists with the same id replace each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ListId {
    /// Of the CA's name and key, or of its name alone if its certificate is not at hand.
    pub(crate) ca: Fingerprint,
    /// Of the distribution point, for a CA that splits its list (RFC 5280 section 5.2.5). Otherwise 0.
    pub(crate) part: Fingerprint,
}

/// The greater is the newer. The number comes first, since a clock can be wrong.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ListVersion {
    pub(crate) number: BigUint,
    pub(crate) issued: Date,
}

pub(crate) struct List {
    pub(crate) der: CertificateRevocationListDer<'static>,
    pub(crate) id: ListId,
    pub(crate) version: ListVersion,
    /// When each certificate was revoked.
    pub(crate) revoked: BTreeMap<CertificateId, Date>,
    pub(crate) next_update: Option<Date>,
    /// One of the CAs that it was read with has signed it.
    pub(crate) is_verified: bool,
    pub(crate) is_generated: bool,
    /// It holds only the changes since another list.
    is_delta: bool,
    issuer: Fingerprint,
    issuer_name: String,
}

impl List {
    /// Every list in the file, each checked against `cas`.
    pub(crate) fn read_all(crl: &Pem, cas: &[CertificateDer<'_>]) -> Result<Vec<Self>, SetupError> {
        let lists = crl.revocation_lists()?.into_iter().map(|der| Self::parse(der, cas));
        lists.collect::<Option<_>>().ok_or_else(|| crl.unusable("a list in it is damaged"))
    }

    fn parse(der: CertificateRevocationListDer<'static>, cas: &[CertificateDer<'_>]) -> Option<Self> {
        let (_, list) = CertificateRevocationList::from_der(&der).ok()?;
        let (name, issuer) = (list.issuer().as_raw(), fingerprint(&[list.issuer().as_raw()]));
        let mut cas = cas.iter().filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1));
        let signer =
            cas.find(|ca| ca.subject().as_raw() == name && list.verify_signature(ca.public_key()).is_ok());
        let point = list
            .extensions()
            .iter()
            .find(|extension| extension.oid == OID_X509_EXT_ISSUER_DISTRIBUTION_POINT);
        let revoked = list.iter_revoked_certificates().map(|entry| {
            let serial = BigUint::from_bytes_be(entry.raw_serial());
            (CertificateId { issuer, serial }, Date(entry.revocation_date.timestamp()))
        });
        Some(Self {
            id: ListId {
                ca: signer.as_ref().map_or(issuer, |ca| fingerprint(&[name, ca.public_key().raw])),
                part: point.map_or(0, |point| fingerprint(&[point.value])),
            },
            version: ListVersion {
                number: list.crl_number().cloned().unwrap_or_default(),
                issued: Date(list.last_update().timestamp()),
            },
            revoked: revoked.collect(),
            next_update: list.next_update().map(|time| Date(time.timestamp())),
            is_verified: signer.is_some(),
            is_delta: list
                .extensions()
                .iter()
                .any(|extension| extension.oid == OID_X509_EXT_DELTA_CRL_INDICATOR),
            is_generated: list
                .issuer()
                .iter_organizational_unit()
                .any(|unit| unit.as_str() == Ok(GENERATED_UNIT)),
            issuer,
            issuer_name: Printable(list.issuer().to_string()).to_string(),
            der: der.clone(),
        })
    }
}

/// The newest list of each issuer, and the CAs that are left to trust.
#[derive(Default)]
pub(crate) struct Revocations {
    pub(crate) lists: Vec<List>,
    /// Those of `client_ca` that are not revoked.
    pub(crate) trusted: Vec<CertificateDer<'static>>,
    /// The names of the others.
    revoked_cas: BTreeSet<Fingerprint>,
    /// Certificates that the record has as revoked, and that no list has the authority to readmit.
    recorded: BTreeSet<CertificateId>,
    /// The names of intermediates that have had a list, and have none now.
    lost_lists: BTreeSet<Fingerprint>,
    /// The names that several CAs in `client_ca` have.
    shared_names: BTreeSet<Fingerprint>,
    /// Set if no CA in `client_ca` has signed any of the lists.
    pub(crate) doubt: Option<String>,
    pub(crate) warnings: Vec<String>,
}

impl Revocations {
    /// Fails unless the lists are at least as new as those that `record` knows of.
    pub(crate) fn load(client_ca: &Pem, crl: Option<&Pem>, record: &Record) -> Result<Self, SetupError> {
        let ders = client_ca.certificates()?;
        let cas: Option<Vec<_>> = ders.iter().map(|der| Certificate::parse(der)).collect();
        let cas = cas.ok_or_else(|| client_ca.unusable("a certificate in it is damaged"))?;
        if !cas.iter().any(|ca| ca.can_sign) {
            return Err(client_ca.unusable(
                "it holds no CA; give the one that signs the clients' certificates, such as ca.pem",
            ));
        }
        let Some(crl) = crl else {
            let had_list = cas.iter().any(|ca| record.has_list_from(Signer::of(ca)));
            let warning =
                "client_ca has had a revocation list, and crl in [tls] is not set, so revoked clients get in";
            return Ok(Self {
                trusted: ders,
                warnings: Vec::from_iter(had_list.then(|| warning.to_owned())),
                ..Self::default()
            });
        };

        let mut newest = BTreeMap::<ListId, List>::new();
        for list in List::read_all(crl, &ders)? {
            if list.is_delta {
                return Err(crl.unusable(format_args!(
                    "the list from {} is a delta CRL; give a complete one",
                    list.issuer_name
                )));
            }
            let rank = |list: &List| (list.version.clone(), list.revoked.len());
            if newest.get(&list.id).is_none_or(|other| rank(&list) > rank(other)) {
                newest.insert(list.id, list);
            }
        }
        let mut revocations = Self { lists: newest.into_values().collect(), ..Self::default() };
        revocations.check_issuers(crl, client_ca, &cas)?;
        revocations.check_against(record, crl, &cas)?;
        revocations.warn_of_missing_lists(crl, &cas);
        revocations.apply_record(record);
        revocations.shared_names = shared_names(&cas);
        revocations.trust_unrevoked(ders, &cas);
        Ok(revocations)
    }

    /// A list from no known CA may be that of an intermediate which only clients present. It is
    /// refused where it cannot be, and otherwise doubted unless a known CA has a list beside it.
    fn check_issuers(&mut self, crl: &Pem, client_ca: &Pem, cas: &[Certificate]) -> Result<(), SetupError> {
        let has_verified = self.lists.iter().any(|list| list.is_verified);
        for list in self.lists.iter().filter(|list| !list.is_verified) {
            let text =
                format!("the list from {} is signed by no CA in {}", list.issuer_name, client_ca.origin());
            let has_a_known_name = cas.iter().any(|ca| Signer::of(ca).name == list.issuer);
            let could_be_an_intermediates =
                !list.is_generated && cas.iter().any(|ca| ca.allows_intermediates);
            if has_a_known_name || !(has_verified || could_be_an_intermediates) {
                let advice = "give the list of the CA that signs your clients; for the hub's own, `bhd cert crl` makes it";
                return Err(crl.unusable(format_args!("{text}; {advice}")));
            }
            let text = format!(
                "in {}, {text}; remove it, or add its CA there if that is an intermediate",
                crl.origin()
            );
            if has_verified {
                self.warnings.push(text);
            } else {
                self.doubt = Some(text + ". Until then, only clients whose issuer has a list are admitted");
            }
        }
        Ok(())
    }

    fn check_against(&self, record: &Record, crl: &Pem, cas: &[Certificate]) -> Result<(), SetupError> {
        let advice = format!(
            "restore the newest list. For the hub's own CA, `bhd cert crl` makes it again; to forget the \
             old one, stop the hub and delete its `list` lines from {RECORD_FILE}"
        );
        for list in &self.lists {
            if let Some(known) = record.list(list.id).filter(|known| **known > list.version) {
                let (name, ours, theirs) = (&list.issuer_name, &list.version, known);
                return Err(crl.unusable(format_args!(
                    "the list from {name} (number {}, of {}) is older than one that was in use (number {}, of {}); {advice}",
                    ours.number, ours.issued, theirs.number, theirs.issued,
                )));
            }
        }
        let is_missing = |ca: &&Certificate| {
            let signer = Signer::of(ca);
            // A list that only bears the CA's name can stand for a part, but not for all that the CA has signed.
            let has_none = !self.lists.iter().any(|list| list.id.ca == signer.id);
            record.list_ids().any(|id| id.ca == signer.id && (has_none || !self.has_successor_of(id)))
        };
        match cas.iter().find(is_missing) {
            Some(ca) => {
                Err(crl
                    .unusable(format_args!("it lacks a list from {} that was in use; {advice}", ca.title())))
            }
            None => Ok(()),
        }
    }

    /// Whether there is a list for the same distribution point, or one for all that its CA has issued.
    fn has_successor_of(&self, id: ListId) -> bool {
        // A list that no known CA has signed is recorded under its issuer's name.
        let mut own = self.lists.iter().filter(|list| [list.id.ca, list.issuer].contains(&id.ca));
        own.any(|list| [id.part, 0].contains(&list.id.part))
    }

    fn warn_of_missing_lists(&mut self, crl: &Pem, cas: &[Certificate]) {
        let has_none = |ca: &&Certificate| !self.lists.iter().any(|list| list.id.ca == Signer::of(ca).id);
        for ca in cas.iter().filter(has_none).filter(|_| self.doubt.is_none()) {
            self.warnings.push(format!(
                "{} has no list from {}, so whom that CA revokes still gets in",
                crl.origin(),
                ca.title()
            ));
        }
    }

    /// Another CA may lift a hold by leaving a certificate out of its next list. bhd's own never does.
    fn apply_record(&mut self, record: &Record) {
        let has_foreign_list =
            |issuer| self.lists.iter().any(|list| list.issuer == issuer && !list.is_generated);
        self.recorded = record.revoked.keys().filter(|id| !has_foreign_list(id.issuer)).cloned().collect();
        self.lost_lists =
            record.list_ids().filter(|&id| !self.has_successor_of(id)).map(|id| id.ca).collect();
    }

    /// The lists that rustls can check. It takes the first list with the issuer's name, and fails the
    /// handshake if another CA of that name has signed it.
    pub(crate) fn for_rustls(&self) -> impl Iterator<Item = CertificateRevocationListDer<'static>> {
        self.lists
            .iter()
            .filter(|list| !self.shared_names.contains(&list.issuer))
            .map(|list| list.der.clone())
    }

    /// Whether this certificate's issuer has had a list and has none now, so that its status is unknown.
    pub(crate) fn has_lost_list_for(&self, id: &CertificateId) -> bool {
        self.lost_lists.contains(&id.issuer)
    }

    fn trust_unrevoked(&mut self, ders: Vec<CertificateDer<'static>>, cas: &[Certificate]) {
        let mut trusted = Vec::from_iter(ders.into_iter().zip(cas));
        // Each round takes out one more level of the CAs below a revoked one.
        while let Some(position) = trusted.iter().position(|(_, ca)| self.covers(&CertificateId::of(ca))) {
            let name = Signer::of(trusted.swap_remove(position).1).name;
            // A CA may have been issued again, under the same name.
            if !trusted.iter().any(|(_, ca)| Signer::of(ca).name == name) {
                self.revoked_cas.insert(name);
            }
        }
        self.trusted = trusted.into_iter().map(|(der, _)| der).collect();
    }

    /// Whether a list or the record names this very certificate.
    pub(crate) fn names(&self, id: &CertificateId) -> bool {
        self.recorded.contains(id) || self.lists.iter().any(|list| list.revoked.contains_key(id))
    }

    /// Whether it is revoked, or its issuer in `client_ca` is.
    pub(crate) fn covers(&self, id: &CertificateId) -> bool {
        self.names(id) || self.revoked_cas.contains(&id.issuer)
    }
}

fn shared_names(cas: &[Certificate]) -> BTreeSet<Fingerprint> {
    let signers = Vec::from_iter(cas.iter().map(Signer::of));
    let is_shared = |one: &&Signer| signers.iter().any(|other| other.name == one.name && other.id != one.id);
    signers.iter().filter(is_shared).map(|signer| signer.name).collect()
}
