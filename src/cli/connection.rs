//! The flags that say which hub to connect to, and how.

use std::time::Duration;

use clap::builder::FalseyValueParser;

use super::output::{complain, note};
use super::pem_input;
use crate::client::{Builder, Direction};
use crate::protocol::Encoding;
use crate::transport::SetupError;
use crate::transport::dial::Location;
use crate::transport::pem::PemSource;
use crate::{Client, Error, ErrorKind};

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct ConnectionOptions {
    /// The hub: HOST, HOST:PORT, [::1]:PORT, or a URL with tls://, tcp://, wss:// or ws://. Several,
    /// separated by commas, are tried in turn
    #[arg(short, long, env = "BHUB_SERVER", global = true, value_name = "HOST", default_value = "localhost")]
    #[arg(value_parser = servers)]
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is help text")]
    server: Servers,

    /// The hub's port [default: 3030]
    #[arg(short, long, env = "BHUB_PORT", global = true, value_parser = super::environment::port)]
    port: Option<u16>,

    /// Trust the certificates in this PEM file, in place of the system's roots. This, --cert and
    /// --key also take a pipe, or the PEM text itself
    #[arg(long, env = "BHUB_CA", global = true, value_name = "FILE")]
    #[arg(allow_hyphen_values = true, value_parser = pem_input::parser("CA"))]
    ca: Option<PemSource>,

    /// Present this client certificate
    #[arg(long, env = "BHUB_CERT", global = true, value_name = "FILE")]
    #[arg(allow_hyphen_values = true, value_parser = pem_input::parser("certificate"))]
    cert: Option<PemSource>,

    /// Prove this key, from keygen or OpenSSL, and have its k. address. With --cert, the
    /// certificate's key, unless that file holds it too
    #[arg(long, env = "BHUB_KEY", global = true, value_name = "FILE")]
    #[arg(allow_hyphen_values = true, value_parser = pem_input::parser("key"))]
    key: Option<PemSource>,

    /// Show the token in this file, which is read again before the token expires. It also takes a pipe, or the token itself
    #[arg(long, env = "BHUB_TOKEN", global = true, value_name = "FILE", value_parser = pem_input::parser("token"))]
    token: Option<PemSource>,

    /// Connect in the clear, to a listener with tls = false
    #[arg(long, env = "BHUB_NO_TLS", global = true, value_parser = FalseyValueParser::new())]
    no_tls: bool,

    /// Tunnel through this HTTP proxy, as in http://USER:PASSWORD@HOST:PORT; --proxy "" means none. Without this, TLS
    /// goes through https_proxy unless no_proxy lists the hub, and directly if that fails
    #[arg(long, env = "BHUB_PROXY", global = true, value_name = "URL")]
    #[allow(rustdoc::bare_urls, reason = "this is help text")]
    proxy: Option<String>,

    /// How long to wait for each answer from the hub
    #[arg(long, env = "BHUB_TIMEOUT", global = true, value_name = "TIME", default_value = "5s", value_parser = duration)]
    timeout: Duration,

    /// Keep trying until a hub can be reached
    #[arg(long, env = "BHUB_RETRY", global = true, value_parser = FalseyValueParser::new())]
    retry: bool,

    /// How frames are written
    #[arg(long, env = "BHUB_ENCODING", global = true, default_value = "cbor", value_parser = ["cbor", "json"])]
    encoding: String,

    /// Print every frame on stderr, after > when sent and < when received
    #[arg(long, env = "BHUB_TRACE", global = true, value_parser = FalseyValueParser::new())]
    trace: bool,
}

impl ConnectionOptions {
    /// Puts the port into each server's address. `BHUB_PORT` gives way to a port there; `-p` does not.
    pub(super) fn apply_port(&mut self, is_from_flag: bool) {
        for server in &mut self.server.0 {
            server.port = if is_from_flag { self.port } else { server.port.or(self.port) };
        }
    }

    pub(super) fn has_tls_conflict(&self) -> bool {
        self.no_tls && self.server.0.iter().any(|server| server.tls == Some(true))
    }

    /// For one task: the client ends with its connection.
    pub(super) async fn connect(&self) -> Result<Client, Error> {
        self.connect_with(self.builder().reconnect(false)).await
    }

    /// Connects with these options. With `--retry` it says once why it waits.
    pub(super) async fn connect_with(&self, builder: Builder) -> Result<Client, Error> {
        let client = match builder.connect(&self.servers()).await {
            Err(error) if self.retry && !matches!(error.kind(), ErrorKind::Setup | ErrorKind::Denied) => {
                complain(format_args!("{error}; trying again"));
                builder.wait_for_hub(true).connect(&self.servers()).await
            }
            connected => connected,
        }?;
        if self.key.is_some() && self.cert.is_none() && client.address().key().is_none() {
            complain(format_args!(
                "this hub has no keys, so --key is not used and the address is {}",
                client.address()
            ));
        }
        Ok(client)
    }

    /// Runs one step of a command's start. With `--retry` it runs it again when the connection is lost meanwhile.
    pub(super) async fn set_up<T>(
        &self,
        client: &Client,
        step: impl AsyncFn() -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            match step().await {
                Err(error) if self.retry && error.kind() == ErrorKind::Disconnected => {
                    complain(format_args!("{error}; trying again"));
                    client.connected().await?
                }
                result => return result,
            }
        }
    }

    /// What `--trace` does with a frame, which without it is nothing.
    pub(super) fn tracer(&self) -> impl Fn(Direction, &str) + use<> {
        let on = self.trace;
        move |direction, frame| {
            if on {
                note(format_args!("{} {frame}", if direction == Direction::Sent { '>' } else { '<' }));
            }
        }
    }

    pub(super) fn has_key(&self) -> bool {
        self.key.is_some() || self.cert.is_some()
    }

    pub(super) fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub(super) fn servers(&self) -> String {
        self.server.urls()
    }

    pub(super) fn builder(&self) -> Builder {
        let mut builder = Client::builder().timeout(self.timeout);
        if self.encoding == "json" {
            builder = builder.encoding(Encoding::Json);
        }
        if self.trace {
            builder = builder.trace(self.tracer());
        }
        if let Some(token) = &self.token {
            builder = builder.stored_token(token.clone());
        }
        builder = match &self.proxy {
            Some(url) => builder.proxy(url),
            None => builder.proxy_from_env_or_direct(report_fallback),
        };
        if self.no_tls {
            builder = builder.no_tls();
        }
        builder.pem_sources([&self.ca, &self.cert, &self.key].map(Clone::clone))
    }

    pub(super) fn read_pipes(&mut self) -> Result<(), SetupError> {
        let mut sources =
            [&mut self.ca, &mut self.cert, &mut self.key, &mut self.token].into_iter().flatten();
        sources.try_for_each(|source| pem_input::read_if_pipe(source, self.timeout))
    }
}

/// Says it once, and not again at each reconnection.
fn report_fallback(why: &str) {
    static LAST: parking_lot::Mutex<String> = parking_lot::Mutex::new(String::new());
    if std::mem::replace(&mut *LAST.lock(), why.to_owned()) != why {
        complain(why);
    }
}

#[derive(Clone, Debug)]
pub(super) struct Servers(Vec<Location>);

impl Servers {
    pub(super) fn urls(&self) -> String {
        Vec::from_iter(self.0.iter().map(Location::url)).join(",")
    }
}

pub(super) fn servers(text: &str) -> Result<Servers, SetupError> {
    Location::parse_list(text).map(Servers)
}

/// Seconds, bare or with a unit.
pub(super) fn duration(text: &str) -> Result<Duration, &'static str> {
    let bare = text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = bare.or_else(|| humantime::parse_duration(text.trim()).ok());
    duration
        .filter(|duration| (Duration::from_millis(1)..=Duration::from_hours(24)).contains(duration))
        .ok_or("give a time from 1ms to 24h, such as 5, 500ms or 2m")
}
