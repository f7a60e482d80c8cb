//! The servers under test: how each is started, joined and measured.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use rustls::crypto::aws_lc_rs;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio_rustls::TlsConnector;

use crate::dialects::{Role, nats_publish};

pub type Stream = tokio_rustls::client::TlsStream<TcpStream>;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Bhub,
    Nats,
    Redis,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Bhub, Self::Nats, Self::Redis];

    pub fn name(self) -> &'static str {
        ["bhub", "NATS", "Redis"][self as usize]
    }

    /// The command line, and the config in the file `config`.
    fn setup(self, port: u16) -> (&'static [&'static str], String) {
        match self {
            Self::Bhub => (
                &[env!("CARGO_BIN_EXE_bhd"), "--admin-socket", "admin", "--config", "config"],
                format!(
                    "listen = [{{ address = '127.0.0.1:{port}' }}]\ntls = {{ cert = 'pair', key = 'pair' }}\n\
                     limits.messages_per_second = 0"
                ),
            ),
            Self::Nats => (
                &["nats-server", "--config", "config"],
                format!(
                    "host: 127.0.0.1\nport: {port}\ntls: {{ cert_file: pair, key_file: pair, timeout: 10 }}"
                ),
            ),
            Self::Redis => (
                &["redis-server", "./config"],
                format!(
                    "port 0\nbind 127.0.0.1\ntls-port {port}\ntls-auth-clients no\ntls-cert-file pair\ntls-key-file pair\nsave ''"
                ),
            ),
        }
    }

    /// More config, with which it stores messages and syncs them before their receipts.
    fn storage(self) -> &'static str {
        match self {
            Self::Bhub => "mailbox = { dir = 'mail', size = '2 GiB', total_size = '4 GiB' }",
            Self::Nats => "jetstream: { store_dir: mail, sync_interval: always }",
            Self::Redis => "appendonly yes\nappendfsync always\nauto-aof-rewrite-percentage 0",
        }
    }
}

pub struct Server {
    pub kind: Kind,
    port: u16,
    connector: TlsConnector,
    process: Child,
    folder: tempfile::TempDir,
}

impl Server {
    /// Starts it alone on processor 0.
    pub async fn start(kind: Kind, stores: bool) -> io::Result<Self> {
        let folder = tempfile::tempdir()?;
        let pair = rcgen::generate_simple_self_signed(["localhost".into()]).map_err(io::Error::other)?;
        let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let (command_line, config) = kind.setup(port);
        fs::write(folder.path().join("pair"), pair.cert.pem() + &pair.signing_key.serialize_pem())?;
        fs::write(
            folder.path().join("config"),
            format!("{config}\n{}\n", if stores { kind.storage() } else { "" }),
        )?;
        let mut command = Command::new("taskset");
        command.args(["-c", "0"]).args(command_line).current_dir(&folder).kill_on_drop(true);
        let mut process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;

        for attempt in 0.. {
            if TcpStream::connect(("127.0.0.1", port)).await.is_ok() {
                break;
            }
            if attempt == 200 || process.try_wait()?.is_some() {
                return Err(io::Error::other(format!(
                    "{} did not start; is it installed, with TLS?",
                    command_line[0]
                )));
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }

        // The same cipher for every server.
        let cipher_suites = vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256];
        let provider = rustls::crypto::CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() };
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates([pair.cert.der().clone()]);
        let config = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions();
        let config = config.map_err(io::Error::other)?.with_root_certificates(roots).with_no_client_auth();
        Ok(Self { kind, port, connector: Arc::new(config).into(), process, folder })
    }

    /// Connects. bhub has no channel to join, and gives an id.
    pub async fn join(&self, role: Role) -> io::Result<(Stream, u64)> {
        let mut tcp = TcpStream::connect(("127.0.0.1", self.port)).await?;
        tcp.set_nodelay(true)?;
        let mut answer = Vec::with_capacity(4096);
        // NATS says a line in the clear first.
        while self.kind == Kind::Nats && !answer.ends_with(b"\r\n") && tcp.read_buf(&mut answer).await? > 0 {}
        let mut stream =
            self.connector.connect("localhost".try_into().map_err(io::Error::other)?, tcp).await?;

        stream.write_all(&self.kind.greeting(role)).await?;
        stream.flush().await?;
        answer.clear();
        while stream.read_buf(&mut answer).await? > 0 {
            let id = match self.kind {
                Kind::Bhub => own_id(&answer),
                _ => memchr::memmem::find(&answer.to_ascii_lowercase(), b"pong").map(|_| 0),
            };
            if let Some(id) = id {
                return Ok((stream, id));
            }
        }
        Err(io::Error::other(format!("{} hung up", self.kind.name())))
    }

    /// Makes a mailbox or a stream that nobody reads, and gives its address.
    pub async fn make_store(&self) -> io::Result<String> {
        match self.kind {
            Kind::Bhub => {
                let builder = bhub::Client::builder()
                    .ca_file(self.folder.path().join("pair"))
                    .key(&bhub::Key::generate());
                let owner =
                    builder.connect(&format!("localhost:{}", self.port)).await.map_err(io::Error::other)?;
                owner.mailbox().await.map_err(io::Error::other)?;
                owner.close().await;
                return Ok(owner.address().to_string());
            }
            Kind::Nats => {
                let (mut stream, _) = self.join(Role::Peer(1)).await?;
                stream
                    .write_all(&nats_publish("$JS.API.STREAM.CREATE.kept c0001", b"{\"name\":\"kept\"}"))
                    .await?;
                stream.flush().await?;
                let mut answer = Vec::new();
                while !answer.ends_with(b"}\r\n") || memchr::memmem::find(&answer, b"MSG c0001").is_none() {
                    if stream.read_buf(&mut answer).await? == 0 {
                        return Err(io::Error::other("NATS hung up"));
                    }
                }
            }
            Kind::Redis => {}
        }
        Ok("kept".to_owned())
    }

    /// The processor time of all its threads.
    pub fn cpu_time(&self) -> io::Result<Duration> {
        let mut total = Duration::ZERO;
        for thread in fs::read_dir(format!("/proc/{}/task", self.process.id().unwrap_or(0)))? {
            total +=
                Duration::from_nanos(first_number(&fs::read_to_string(thread?.path().join("schedstat"))?)?);
        }
        Ok(total)
    }

    pub fn resident_kibibytes(&self) -> io::Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id().unwrap_or(0)))?;
        first_number(status.split_once("VmRSS:").unwrap_or_default().1)
    }
}

/// The id in the `IR` among these frames.
fn own_id(mut frames: &[u8]) -> Option<u64> {
    #[derive(serde::Deserialize)]
    struct Frame {
        #[serde(rename = "IR")]
        identity: Option<serde_json::Value>,
    }
    let mut frames = std::iter::from_fn(|| ciborium::from_reader::<Frame, _>(&mut frames).ok());
    frames.find_map(|frame| frame.identity?["id"].as_u64())
}

fn first_number(text: &str) -> io::Result<u64> {
    text.split_whitespace().next().unwrap_or_default().parse().map_err(io::Error::other)
}
