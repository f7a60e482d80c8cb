//! The command line of `bhclient`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::FalseyValueParser;
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::output::note;
use super::{bench, cbor, listen, pem_input, presence, request, send, serve};
use crate::client::{Builder, Direction};
use crate::protocol::Encoding;
use crate::redact::exit_with;
use crate::transport::SetupError;
use crate::transport::dial::Location;
use crate::transport::pem::PemSource;
use crate::{Client, Error};

/// Talk to a bhub message hub
///
/// With no command, bhclient opens a console; type help there. Data goes to stdout and all else to
/// stderr. The exit status is 0 when everything asked for happened, 2 for a wrong call, and 1 otherwise.
#[derive(Debug, Parser)]
#[command(name = "bhclient", version)]
pub(super) struct Args {
    /// With the console, start N more clients that answer every message
    #[arg(long = "roger_no", alias = "roger-no", value_name = "N")]
    pub(super) roger_no: Option<u16>,

    #[command(flatten)]
    pub(super) connection: Connection,

    #[command(subcommand)]
    pub(super) command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Print this client's address: its key's, or the number that a new connection gets
    Id,
    /// Print the ids of all other clients, one a line
    List,
    /// Send a message, or one for each line of stdin
    Send(send::Options),
    /// Print the messages that arrive, one a line
    Listen(listen::Options),
    /// Write a new Ed25519 key, and print its address
    Keygen {
        /// Where to write it; it must not exist
        file: PathBuf,
    },
    /// Send a request, and print the reply
    Request(request::Options),
    /// Answer requests by running a program; the address goes to stderr once it is ready
    Serve(serve::Options),
    /// Print "join ADDRESS" for each member of a group, and then every join and leave
    Watch(presence::Options),
    /// Print the addresses of a group's members, one a line
    Members(presence::Options),
    /// Print the time that a request takes to the hub and back
    Ping,
    /// Measure a running hub's throughput and latency
    Bench(bench::Options),
    /// Read, write and check CBOR, with no hub
    #[command(subcommand)]
    Cbor(cbor::Command),
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connection {
    /// The hub: HOST, HOST:PORT, [::1]:PORT, or a URL with tls://, tcp://, wss:// or ws://. Several,
    /// separated by commas, are tried in turn
    #[arg(short, long, env = "BHUB_SERVER", global = true, value_name = "HOST", default_value = "localhost")]
    #[arg(value_parser = servers)]
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is help text")]
    server: Servers,

    /// The hub's port [default: 3030]
    #[arg(short, long, env = "BHUB_PORT", global = true, value_parser = clap::value_parser!(u16).range(1..))]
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

    /// Connect in the clear, to a listener with tls = false
    #[arg(long, env = "BHUB_NO_TLS", global = true, value_parser = FalseyValueParser::new())]
    no_tls: bool,

    /// How long to wait for each answer from the hub
    #[arg(long, env = "BHUB_TIMEOUT", global = true, value_name = "TIME", default_value = "5s", value_parser = duration)]
    timeout: Duration,

    /// How frames are written
    #[arg(long, env = "BHUB_ENCODING", global = true, default_value = "cbor", value_parser = ["cbor", "json"])]
    encoding: String,

    /// Print every frame on stderr, after > when sent and < when received
    #[arg(long, env = "BHUB_TRACE", global = true, value_parser = FalseyValueParser::new())]
    trace: bool,
}

impl Args {
    /// Exits with status 2 on a wrong call.
    pub(super) fn from_command_line() -> Self {
        let wrong = |why: &str| Self::command().error(ErrorKind::ArgumentConflict, why).exit();
        let matches = super::command().try_get_matches().unwrap_or_else(|error| exit_with(&error));
        let mut args = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let Connection { server: Servers(servers), port, no_tls, .. } = &mut args.connection;

        // BHUB_PORT gives way to a port in the server's address; -p does not.
        let typed = matches.value_source("port") == Some(ValueSource::CommandLine);
        for server in servers.iter_mut() {
            server.port = if typed { *port } else { server.port.or(*port) };
        }
        if *no_tls && servers.iter().any(|server| server.tls == Some(true)) {
            wrong("--no-tls cannot go with a tls:// or wss:// address");
        }
        if args.roger_no.is_some() && args.command.is_some() {
            wrong("--roger_no goes with the console, which takes no command");
        }
        if matches!(&args.command, Some(Command::Send(send)) if send.asks_a_whole_group_to_confirm()) {
            wrong("a whole group cannot confirm; send to one member (--any)");
        }
        args
    }
}

impl Connection {
    /// For one task: the client ends with its connection.
    pub(super) async fn connect(&self) -> Result<Client, Error> {
        self.builder().reconnect(false).connect(&self.servers()).await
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
        if self.no_tls {
            builder = builder.no_tls();
        }
        builder.pem_sources([&self.ca, &self.cert, &self.key].map(Clone::clone))
    }

    pub(super) fn read_pipes(&mut self) -> Result<(), SetupError> {
        let mut sources = [&mut self.ca, &mut self.cert, &mut self.key].into_iter().flatten();
        sources.try_for_each(|source| pem_input::read_if_pipe(source, self.timeout))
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
