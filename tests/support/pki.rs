//! Throwaway certificates, standing in for an operator's own.

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DnType, IsCa,
    KeyIdMethod, KeyPair, RevokedCertParams,
};
use time::OffsetDateTime;

pub fn days_from_now(days: i64) -> OffsetDateTime {
    OffsetDateTime::now_utc() + time::Duration::days(days)
}

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

#[derive(Clone)]
pub struct Leaf {
    pub cert: String,
    pub key: String,
}

fn params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = (days_from_now(-30), days_from_now(90));
    params
}

fn ca_params(name: &str) -> CertificateParams {
    let mut params = params(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

impl Authority {
    pub fn new() -> Self {
        Self::named("ca.test")
    }

    pub fn named(name: &str) -> Self {
        Self(CertifiedIssuer::self_signed(ca_params(name), KeyPair::generate().unwrap()).unwrap())
    }

    pub fn intermediate(&self, name: &str, end: OffsetDateTime) -> Self {
        let mut params = ca_params(name);
        params.not_after = end;
        Self(CertifiedIssuer::signed_by(params, KeyPair::generate().unwrap(), &self.0).unwrap())
    }

    /// The list with this number, which revokes these PEM certificates and is good until `end`.
    pub fn revocation_list(&self, number: u64, revoked: &[&str], end: OffsetDateTime) -> String {
        self.list_at(None, number, revoked, end)
    }

    /// With a distribution point, it is one part of a split list.
    pub fn list_at(&self, point: Option<&str>, number: u64, revoked: &[&str], end: OffsetDateTime) -> String {
        let entry = |certificate: &&str| {
            let pem = x509_parser::pem::parse_x509_pem(certificate.as_bytes()).unwrap().1;
            RevokedCertParams {
                serial_number: pem.parse_x509().unwrap().raw_serial().to_vec().into(),
                revocation_time: days_from_now(-20),
                reason_code: None,
                invalidity_date: None,
            }
        };
        let params = CertificateRevocationListParams {
            this_update: days_from_now(-20),
            next_update: end,
            crl_number: number.into(),
            issuing_distribution_point: point.map(|url| rcgen::CrlIssuingDistributionPoint {
                distribution_point: rcgen::CrlDistributionPoint { uris: vec![url.to_owned()] },
                scope: None,
            }),
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        params.signed_by(&self.0).unwrap().pem().unwrap()
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Leaf {
        self.issue_with(name, KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(), |_| {})
    }

    pub fn issue_until(&self, name: &str, end: OffsetDateTime) -> Leaf {
        self.issue_with(name, KeyPair::generate().unwrap(), |params| params.not_after = end)
    }

    pub fn issue_with(&self, name: &str, key: KeyPair, change: impl FnOnce(&mut CertificateParams)) -> Leaf {
        let mut params = params(name);
        change(&mut params);
        Leaf { cert: params.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }
}

impl Leaf {
    /// What `openssl req -x509` makes: self-signed, and marked as a CA.
    pub fn self_signed(name: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let (mut params, key) = (params(name), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        change(&mut params);
        Self { cert: params.self_signed(&key).unwrap().pem(), key: key.serialize_pem() }
    }
}
