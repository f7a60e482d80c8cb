//! Throwaway certificates, standing in for an operator's own.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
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

impl Authority {
    pub fn new() -> Self {
        let mut params = params("ca.test");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Leaf {
        self.issue_with(name, KeyPair::generate().unwrap(), |_| {})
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
