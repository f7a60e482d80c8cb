//! The config file: where it is, what it may say, and what that means together.
//!
//! `docs/configuration.md` is the reference, and a test holds the two equal.

mod access;
mod cluster;
mod diagnosis;
mod lines;
mod mailbox;
mod sections;
#[cfg(test)]
mod tests;
mod values;

use std::fmt;
use std::path::{Path, PathBuf};

pub(super) use access::Entries;
pub(super) use sections::{ClientCert, Config, Listen, LogFormat, Protocol, TlsFiles};
pub(super) use values::Endpoint;

use crate::redact::{holds_key, redact};
use crate::transport::{SetupError, file};

const DEFAULT_NAME: &str = "hub";
const DEFAULT_PATH: &str = "/etc/bhub.toml";

/// What the command line says about the config.
#[derive(Clone, Debug)]
pub(super) struct Source {
    /// `None` when none was named and the default is not there.
    pub(super) path: Option<PathBuf>,
    pub(super) port: Option<u16>,
}

impl Source {
    pub(super) fn new(path: Option<PathBuf>, port: Option<u16>) -> Self {
        let default = || Some(PathBuf::from(DEFAULT_PATH)).filter(|path| path.symlink_metadata().is_ok());
        Self { path: path.or_else(default), port }
    }

    /// An error quotes the config, but no secret that has been pasted into it.
    pub(super) fn load(&self) -> Result<Config, SetupError> {
        self.read().map_err(|error| SetupError(redact(&error.0)))
    }

    fn read(&self) -> Result<Config, SetupError> {
        let mut config = match &self.path {
            Some(path) => parse(&file::decode(&file::read("config", path)?), path)?,
            None => Config {
                name: DEFAULT_NAME.to_owned(),
                tls: Some(TlsFiles::generated_in(&state_folder()?)),
                ..Config::default()
            },
        };
        if let (Some(port), Some(first)) =
            (self.port, config.listen.first().map(|listen| listen.address.port()))
        {
            let listeners = config.listen.iter_mut().filter(|listen| listen.address.port() == first);
            listeners.for_each(|listen| listen.address.set_port(port));
        }
        if let (None, Some(first)) = (&self.path, config.listen.first()) {
            config.mailbox.dir = Some(state_folder()?.join(format!("mail-{}", first.address.port())));
        }
        config.validate().map_err(|why| SetupError(format!("{self}: {why}")))?;
        Ok(config)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => path.display().fmt(f),
            None => f.write_str("the built-in config"),
        }
    }
}

fn parse(text: &str, path: &Path) -> Result<Config, SetupError> {
    let mut config: Config = toml::from_str(text).map_err(|error| diagnosis::explain(&error, text, path))?;
    config.lines = lines::Lines::new(path, text);
    if config.name.is_empty() {
        config.name = match config.cluster.hub_number {
            0 => DEFAULT_NAME.to_owned(),
            number => format!("{DEFAULT_NAME}{number}"),
        };
    }
    let tls = config.tls.iter_mut().flat_map(|tls| {
        [&mut tls.cert, &mut tls.key].into_iter().chain(&mut tls.client_ca).chain(&mut tls.crl)
    });

    for file in tls.chain(config.cluster.paths()).chain(config.access.paths()).chain(&mut config.mailbox.dir)
    {
        if holds_key(&file.to_string_lossy()) || file.to_string_lossy().contains("-----BEGIN") {
            let why = "a key or certificate stands where its path belongs; save it in a file, and name that";
            return Err(SetupError(format!("{}: {why}", path.display())));
        }
        if file.to_string_lossy().contains(char::REPLACEMENT_CHARACTER) {
            let why = "has a character that is not UTF-8; save the config as UTF-8";
            return Err(SetupError(format!("{}: the path {} {why}", path.display(), file.display())));
        }
        *file = path.with_file_name("").join(&*file);
    }
    Ok(config)
}

fn state_folder() -> Result<PathBuf, SetupError> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    state.map(|state| state.join("bhub")).ok_or_else(|| {
        SetupError(format!(
            "there is no {DEFAULT_PATH}, and no home folder for certificates; give --config FILE"
        ))
    })
}

impl Config {
    /// The rules that span several keys.
    fn validate(&self) -> Result<(), String> {
        let addresses: Vec<_> =
            self.listen.iter().map(|listen| listen.address).chain(self.metrics.address).collect();
        for (position, address) in addresses.iter().enumerate() {
            if let Some(other) = addresses[..position].iter().find(|other| other.overlaps(*address)) {
                return Err(format!("{other} and {address} cannot both be listened on; change a port"));
            }
        }

        let why = match &self.tls {
            _ if let Some(mistake) = self.cluster.mistake() => mistake,
            _ if self.cluster.hub_number > 0 && self.mailbox.dir.is_some() => {
                "a hub in a cluster cannot have mailboxes; remove dir from [mailbox], or the [cluster] section"
            }
            _ if self.listen.is_empty() => "there is no listener; add a [[listen]] section with an address",
            _ if self.listen.iter().any(Listen::has_stray_web_keys) => {
                "spot, origins and trusted_proxies in [[listen]] need protocol = \"websocket\""
            }
            _ if self
                .listen
                .iter()
                .any(|listen| listen.client_cert == ClientCert::Optional && !listen.tls) =>
            {
                "client_cert in [[listen]] needs TLS there"
            }
            None if self.listen.iter().any(|listen| listen.tls) => {
                "a listener uses TLS, and there is no [tls] section; add one with cert, key and generate = true"
            }
            Some(tls) if tls.crl.is_some() && tls.client_ca.is_none() => "crl in [tls] needs client_ca",
            Some(tls) if !tls.names.is_empty() && !tls.generate => "names in [tls] needs generate = true",
            _ if self.limits.total_queue / 2 < self.limits.queue => {
                "total_queue in [limits] must be at least twice queue; raise it, or lower queue"
            }
            _ => return Ok(()),
        };
        Err(why.to_owned())
    }

    pub(super) fn requires_certificates(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some())
    }

    /// The file with the key for the hub's own tokens, which need not exist.
    pub(super) fn token_key_path(&self) -> PathBuf {
        let beside =
            || self.tls.as_ref().and_then(TlsFiles::own_ca).unwrap_or_else(|| self.lines.path.clone());
        self.access.token_key.clone().unwrap_or_else(|| beside().with_file_name("token.secret"))
    }

    /// What is allowed, but may not be what the operator means.
    pub(super) fn warnings(&self) -> Vec<String> {
        let certified = self.requires_certificates();
        let exposed =
            "NATS is reached without TLS: anyone on the path can read and forge messages between hubs";
        let mut warnings = Vec::from_iter(self.cluster.is_exposed().then(|| exposed.to_owned()));
        if !self.access.issuer.is_empty()
            && !self.access.anonymous
            && self.access.allow.is_none()
            && !certified
        {
            warnings.push(
                "any key that a client makes admits it without a token; set allow = [] in [access]"
                    .to_owned(),
            );
        }
        for Listen { address, tls, .. } in &self.listen {
            let anyone = self.access.anonymous && !(certified && *tls);
            if !tls && !address.is_loopback() {
                warnings.push(format!(
                    "{address} has tls = false: anyone on the path can read and forge its messages"
                ));
            }
            if certified && !tls {
                warnings.push(format!(
                    "{address} has tls = false, and so admits clients with no certificate in spite of client_ca"
                ));
            }
            if anyone && !self.access.send.is_empty() && !address.is_loopback() {
                warnings.push(format!(
                    "{address} admits anyone who reaches it, to do what the rules let \"*\" do"
                ));
            } else if anyone && !address.is_loopback() {
                warnings.push(format!(
                    "{address} is open: anyone who reaches it can list and message every client; \
                     set client_ca in [tls], or anonymous = false in [access]"
                ));
            } else if anyone && (certified || self.access.allow.is_some()) {
                warnings.push(format!(
                    "{address} still admits clients with no key; set anonymous = false in [access]"
                ));
            }
        }
        warnings
    }
}
