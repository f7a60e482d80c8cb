//! The facts in a certificate that people and checks ask about.

use std::fmt;
use std::net::IpAddr;

use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::printable::Printable;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Certificate {
    pub(crate) common_name: Option<String>,
    /// The subject's organisational unit.
    pub(crate) unit: Option<String>,
    /// The host names, in lower case, and the IP addresses that it covers.
    pub(crate) names: Vec<String>,
    pub(crate) not_before: Date,
    pub(crate) not_after: Date,
    /// The DER SubjectPublicKeyInfo.
    pub(crate) public_key: Vec<u8>,
    pub(crate) serial: Vec<u8>,
    /// It is a CA, or at least vouches for itself.
    pub(crate) can_sign: bool,
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let (subject, validity) = (certificate.subject(), certificate.validity());
        let alternatives = certificate.subject_alternative_name().ok()?;
        let names =
            alternatives.iter().flat_map(|names| &names.value.general_names).filter_map(|name| match *name {
                GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
                GeneralName::IPAddress(&[a, b, c, d]) => Some(IpAddr::from([a, b, c, d]).to_string()),
                GeneralName::IPAddress(bytes) => {
                    Some(IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_string())
                }
                _ => None,
            });
        Some(Self {
            common_name: subject.iter_common_name().find_map(|name| name.as_str().ok()).map(str::to_owned),
            unit: subject.iter_organizational_unit().find_map(|unit| unit.as_str().ok()).map(str::to_owned),
            names: names.collect(),
            not_before: Date(validity.not_before.timestamp()),
            not_after: Date(validity.not_after.timestamp()),
            public_key: certificate.public_key().raw.to_vec(),
            serial: certificate.raw_serial().to_vec(),
            can_sign: certificate.is_ca() || subject.as_raw() == certificate.issuer().as_raw(),
        })
    }

    /// The names that it covers, for a message.
    pub(crate) fn name_list(&self) -> String {
        Printable(self.names.join(", ")).to_string()
    }
}

/// Seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Date(pub(crate) i64);

impl From<rustls::pki_types::UnixTime> for Date {
    fn from(time: rustls::pki_types::UnixTime) -> Self {
        Self(time.as_secs().try_into().unwrap_or(i64::MAX))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match OffsetDateTime::from_unix_timestamp(self.0) {
            Ok(at) => write!(f, "{} {:02}:{:02} UTC", at.date(), at.hour(), at.minute()),
            Err(_) => write!(f, "second {} of Unix time", self.0),
        }
    }
}
