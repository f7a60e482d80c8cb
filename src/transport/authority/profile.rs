//! What goes into each kind of certificate, so that OpenSSL in strict mode, Go and browsers take it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose, SerialNumber,
};
use rustls::pki_types::DnsName;
use time::{Duration, OffsetDateTime};

use crate::printable::Printable;
use crate::random::random;
use crate::transport::SetupError;
use crate::transport::certificate::GENERATED_UNIT;

/// The start of 2026, which is before this program was written. A clock that says less is wrong.
pub(super) const EARLIEST_PLAUSIBLE: OffsetDateTime =
    OffsetDateTime::UNIX_EPOCH.saturating_add(Duration::seconds(1_767_225_600));

/// Apple's clients refuse a server certificate that lasts longer.
pub(super) const LONGEST_SERVER_LIFE: Duration = Duration::days(824);

pub(super) const AUTHORITY_LIFE: Duration = Duration::days(20 * 365);
const SERVER_LIFE: Duration = Duration::days(365);

/// Certificates start this long ago, for clients whose clocks are behind.
pub(super) const BACKDATING: Duration = Duration::DAY;

/// `extra`, the loopback names and this machine's name, in the form that a certificate holds them.
pub(crate) fn server_names(extra: &[String]) -> Result<BTreeSet<String>, SetupError> {
    let mut names = BTreeSet::from(["localhost", "127.0.0.1", "::1"].map(str::to_owned));
    names.extend(normal_name(&rustix::system::uname().nodename().to_string_lossy()));
    for name in extra {
        names.insert(normal_name(name).ok_or_else(|| {
            SetupError(format!(
                "\"{}\" is not a host name or IP address; give it with no port or scheme",
                Printable(name)
            ))
        })?);
    }
    Ok(names)
}

fn normal_name(name: &str) -> Option<String> {
    let name = name.trim().trim_end_matches('.').to_ascii_lowercase();
    match name.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => Some(address.to_string()),
        Err(_) => DnsName::try_from(name.strip_prefix("*.").unwrap_or(&name)).is_ok().then_some(name),
    }
}

pub(super) fn authority(key: &KeyPair, now: OffsetDateTime) -> Result<CertificateParams, SetupError> {
    // The name follows from the key: two hubs' CAs differ, and a lost ca.pem comes back the same.
    let tag: String = key.public_key_raw().iter().rev().take(4).map(|byte| format!("{byte:02x}")).collect();
    let mut params = base(&format!("bhub CA {tag}"), Vec::new(), AUTHORITY_LIFE, now)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(params)
}

pub(super) fn server(names: &BTreeSet<String>, now: OffsetDateTime) -> Result<CertificateParams, SetupError> {
    Ok(leaf(
        base("bhub server", names.iter().cloned().collect(), SERVER_LIFE, now)?,
        ExtendedKeyUsagePurpose::ServerAuth,
    ))
}

pub(super) fn client(
    name: &str,
    roles: &[String],
    days: u16,
    now: OffsetDateTime,
) -> Result<CertificateParams, SetupError> {
    let mut params = base(name, Vec::new(), Duration::days(days.into()), now)?;
    if !roles.is_empty() {
        // By its number, or it would replace the organisational unit that is there.
        params.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 11]), roles.join(","));
    }
    Ok(leaf(params, ExtendedKeyUsagePurpose::ClientAuth))
}

fn leaf(mut params: CertificateParams, purpose: ExtendedKeyUsagePurpose) -> CertificateParams {
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![purpose];
    params.use_authority_key_identifier_extension = true;
    params
}

/// The error for any certificate that would be made before [`EARLIEST_PLAUSIBLE`].
pub(crate) fn wrong_clock() -> SetupError {
    SetupError(
        "this machine's clock says that it is before 2026, and no certificate is made until it is set".into(),
    )
}

fn base(
    name: &str,
    names: Vec<String>,
    life: Duration,
    now: OffsetDateTime,
) -> Result<CertificateParams, SetupError> {
    if now < EARLIEST_PLAUSIBLE {
        return Err(wrong_clock());
    }
    let mut params = CertificateParams::new(names).map_err(failed)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationalUnitName, GENERATED_UNIT);
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = (now - BACKDATING, now + life);

    // Positive and with no leading zero, so that its DER form is these very bytes.
    let mut serial: [u8; 16] = random();
    serial[0] = serial[0] & 0x3f | 0x40;
    params.serial_number = Some(SerialNumber::from_slice(&serial));
    Ok(params)
}

pub(super) fn failed(error: impl std::fmt::Display) -> SetupError {
    SetupError(format!("cannot make a certificate: {error}"))
}
