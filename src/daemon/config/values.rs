//! The kinds of value in the config. Each is checked as it is read, so that an error has a line.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use serde::de::{Deserialize, Deserializer, Error};
use toml::Value;

use crate::transport::authority;
use crate::transport::dial::Location;

/// An address to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Address(SocketAddr),
    /// 127.0.0.1, and ::1 too where the machine has it.
    Localhost(u16),
}

impl Endpoint {
    pub(crate) fn addresses(self) -> Vec<SocketAddr> {
        match self {
            Self::Address(address) => vec![address],
            Self::Localhost(port) => {
                vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]
            }
        }
    }

    pub(crate) fn port(self) -> u16 {
        match self {
            Self::Address(address) => address.port(),
            Self::Localhost(port) => port,
        }
    }

    pub(super) fn set_port(&mut self, port: u16) {
        match self {
            Self::Address(address) => address.set_port(port),
            Self::Localhost(own) => *own = port,
        }
    }

    pub(super) fn is_loopback(self) -> bool {
        self.addresses().iter().all(|address| address.ip().to_canonical().is_loopback())
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        let clash = |one: &SocketAddr, other: &SocketAddr| {
            one.is_ipv4() == other.is_ipv4()
                && (one == other || one.ip().is_unspecified() || other.ip().is_unspecified())
        };
        self.port() == other.port()
            && self.port() != 0
            && self.addresses().iter().any(|one| other.addresses().iter().any(|other| clash(one, other)))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Localhost(port) => write!(f, "localhost:{port}"),
        }
    }
}

impl<'de> Deserialize<'de> for Endpoint {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let text = value.as_str().unwrap_or_default().trim().to_ascii_lowercase();
        let localhost =
            text.strip_prefix("localhost:").and_then(|port| port.parse().ok()).map(Self::Localhost);
        localhost.or_else(|| text.parse().ok().map(Self::Address)).ok_or_else(|| {
            let forms = r#""127.0.0.1:3030", "[::]:3030" or "localhost:3030""#;
            Error::custom(format_args!("{value} is not an IP address with a port, such as {forms}"))
        })
    }
}

pub(super) fn hub_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?.trim().to_owned();
    crate::protocol::check_hub_name(&name).map_err(Error::custom).map(|()| name)
}

pub(super) fn host_names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let names = Vec::deserialize(deserializer)?;
    authority::server_names(&names).map_err(Error::custom)?;
    Ok(names)
}

pub(super) fn locations<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Location>, D::Error> {
    Vec::<String>::deserialize(deserializer)?
        .iter()
        .map(|text| Location::parse(text).map_err(Error::custom))
        .collect()
}

/// Each as a browser writes it: no path, and no port that is the scheme's own.
pub(super) fn origins<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    let origin = |text: &String| {
        let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
        match text.split_once("://") {
            None if text == "*" || text == "null" => Ok(text),
            Some((scheme, authority)) if !authority.is_empty() && !authority.contains(['/', '*', ' ']) => {
                Ok(text.trim_end_matches(if scheme == "https" { ":443" } else { ":80" }).to_owned())
            }
            _ => Err(Error::custom(format_args!(
                "\"{text}\" is not an origin, such as \"https://app.example.org\", or \"*\""
            ))),
        }
    };
    Vec::<String>::deserialize(deserializer)?.iter().map(origin).collect::<Result<_, _>>().map(Some)
}

pub(super) fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let network = |text: &String| {
        let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network.map_err(|_| {
            Error::custom(format_args!(
                "\"{text}\" is not an IP address, or a network such as \"10.0.0.0/8\""
            ))
        })
    };
    Vec::<String>::deserialize(deserializer)?.iter().map(network).collect()
}

pub(super) fn path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    match String::deserialize(deserializer)?.trim() {
        "" => Err(Error::custom("the path is empty")),
        path => Ok(path.into()),
    }
}

pub(super) fn optional_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<PathBuf>, D::Error> {
    path(deserializer).map(Some)
}

pub(super) fn count<'de, D, T, const LEAST: u64, const MOST: u64>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<u64>,
{
    let value = Value::deserialize(deserializer)?;
    let number = value.as_integer().and_then(|number| u64::try_from(number).ok());
    let quotes = if value.is_str() { ", with no quotes" } else { "" };
    within(number, LEAST, MOST).ok_or_else(|| {
        Error::custom(format_args!("{value} is not a whole number from {LEAST} to {MOST}{quotes}"))
    })
}

/// Bytes, as a number or with a unit.
pub(super) fn size<'de, D, T, const LEAST: u64, const MOST: u64>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<u64>,
{
    let value = Value::deserialize(deserializer)?;
    let bytes = match &value {
        Value::Integer(bytes) => u64::try_from(*bytes).ok(),
        Value::String(text) => text.trim().parse::<ByteSize>().ok().map(|size| size.as_u64()),
        _ => None,
    };
    within(bytes, LEAST, MOST).ok_or_else(|| {
        let (least, most) = (ByteSize(LEAST), ByteSize(MOST));
        Error::custom(format_args!(
            "{value} is not a size from {least} to {most}, written as bytes or like \"4 MiB\""
        ))
    })
}

fn within<T: TryFrom<u64>>(number: Option<u64>, least: u64, most: u64) -> Option<T> {
    number.filter(|number| (least..=most).contains(number))?.try_into().ok()
}

/// Seconds, as a number or with a unit.
pub(super) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_within(
        deserializer,
        Duration::from_millis(10)..=Duration::from_hours(24),
        "10 ms to 24 h, written as seconds or like \"30s\"",
    )
}

fn duration_within<'de, D: Deserializer<'de>>(
    deserializer: D,
    range: RangeInclusive<Duration>,
    in_words: &str,
) -> Result<Duration, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let duration = match &value {
        Value::Integer(seconds) => u64::try_from(*seconds).ok().map(Duration::from_secs),
        Value::Float(seconds) => Duration::try_from_secs_f64(*seconds).ok(),
        Value::String(text) => humantime::parse_duration(text.trim()).ok(),
        _ => None,
    };
    duration
        .filter(|duration| range.contains(duration))
        .ok_or_else(|| Error::custom(format_args!("{value} is not a time from {in_words}")))
}

/// Like [`duration`], for times of up to years.
pub(super) fn long_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_within(
        deserializer,
        Duration::from_secs(1)..=Duration::from_hours(3653 * 24),
        "1 s to 10 years, written as seconds or like \"7d\"",
    )
}
