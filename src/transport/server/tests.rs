//! The hub's TLS stream against rustls's own client, over loopback.

use std::io::{ErrorKind, Write};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES;
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedCipherSuite};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;

use super::TlsStream;
use crate::identity::proof::{Channel, EXPORTER_LABEL};
use crate::transport::PROVIDER;
use crate::transport::socket::Socket;

type ClientEnd = tokio_rustls::client::TlsStream<TcpStream>;

/// The suites that a P-256 certificate can serve.
fn suites() -> Vec<SupportedCipherSuite> {
    let suites = ALL_CIPHER_SUITES.iter().filter(|suite| !format!("{suite:?}").contains("RSA"));
    suites.copied().collect()
}

fn configs(suite: SupportedCipherSuite) -> (ServerConfig, ClientConfig) {
    let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let server = ServerConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
    let server = server.unwrap().with_no_client_auth().with_single_cert(vec![own.cert.der().clone()], key);
    let mut roots = RootCertStore::empty();
    roots.add(own.cert.der().clone()).unwrap();
    let provider = CryptoProvider { cipher_suites: vec![suite], ..(**PROVIDER).clone() };
    let client = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    (server.unwrap(), client.unwrap().with_root_certificates(roots).with_no_client_auth())
}

async fn sockets() -> (Socket, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (Socket::new(listener.accept().await.unwrap().0), client)
}

async fn connect((server, client): (ServerConfig, ClientConfig)) -> (TlsStream, Option<Channel>, ClientEnd) {
    let (socket, tcp) = sockets().await;
    let dialling = TlsConnector::from(Arc::new(client)).connect("localhost".try_into().unwrap(), tcp);
    let ((hub, channel), client) =
        tokio::try_join!(TlsStream::accept(server, socket, Vec::new()), dialling).unwrap();
    (hub, channel, client)
}

#[tokio::test]
async fn both_ends_export_the_same_value_with_every_suite() {
    assert_eq!(suites().len(), 6);
    for suite in suites() {
        let (_hub, channel, client) = connect(configs(suite)).await;
        let exported = client.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None).unwrap();
        assert_eq!(channel, Some(exported), "{suite:?}");
    }
}

#[tokio::test]
async fn bytes_arrive_whole_with_any_size_of_record_read_and_write_and_across_key_updates() {
    let mut random = fastrand::Rng::with_seed(1);
    let bytes = Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(1 << 20));
    for (suite, record) in suites().into_iter().zip([None, Some(32), Some(5000)].into_iter().cycle()) {
        let (server, mut client) = configs(suite);
        client.max_fragment_size = record;
        let (mut hub, _, mut client) = connect((server, client)).await;
        let mut sizes = random.fork();
        let echo = async {
            let mut buffer = vec![0; 128 << 10];
            while let len @ 1.. = hub.read(&mut buffer[..1 << sizes.usize(..18)]).await.unwrap() {
                hub.write_all(&buffer[..len]).await.unwrap();
                hub.flush().await.unwrap();
            }
            hub.shutdown().await.unwrap();
        };
        let talk = async {
            for piece in bytes.chunks(200_000) {
                assert_eq!(client.get_mut().1.refresh_traffic_keys().is_ok(), suite.tls13().is_some());
                let ((mut reading, mut writing), mut echoed) =
                    (tokio::io::split(&mut client), vec![0; piece.len()]);
                let send = async { writing.write_all(piece).await.and(writing.flush().await) };
                tokio::try_join!(send, reading.read_exact(&mut echoed)).unwrap();
                assert!(echoed == piece, "{suite:?}");
            }
            client.shutdown().await.unwrap();
            assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
        };
        tokio::join!(echo, talk);
    }
}

#[tokio::test]
async fn a_damaged_record_ends_the_stream_after_what_came_before_it_and_the_client_is_told() {
    let (mut hub, _, mut client) = connect(configs(suites()[0])).await;
    let (tcp, tls) = client.get_mut();
    let mut records = Vec::new();
    for text in ["good", "damaged"] {
        tls.writer().write_all(text.as_bytes()).unwrap();
        tls.write_tls(&mut records).unwrap();
    }
    *records.last_mut().unwrap() ^= 1;
    tcp.write_all(&records).await.unwrap();

    let mut read = Vec::new();
    assert_eq!(hub.read_to_end(&mut read).await.unwrap_err().kind(), ErrorKind::InvalidData);
    assert_eq!(read, b"good");
    assert!(hub.read(&mut [0]).await.is_err() && hub.write(b"more").await.is_err());
    assert!(client.read(&mut [0]).await.unwrap_err().to_string().contains("BadRecordMac"));
}

#[tokio::test]
async fn the_hub_can_write_while_half_a_record_has_come_and_after_the_client_has_ended_its_side() {
    let (mut hub, _, mut client) = connect(configs(suites()[0])).await;
    client.write_all(b"whole").await.unwrap();
    client.get_mut().0.write_all(&[23, 3, 3, 1, 0, 0]).await.unwrap();
    client.get_mut().0.shutdown().await.unwrap();
    let mut read = Vec::new();
    assert_eq!(hub.read_to_end(&mut read).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    hub.write_all(&read).await.unwrap();
    hub.shutdown().await.unwrap();
    let mut echoed = String::new();
    client.read_to_string(&mut echoed).await.unwrap();
    assert_eq!(echoed, "whole");
}

#[tokio::test]
async fn a_handshake_message_in_endless_small_records_is_refused() {
    let ((server, _), (socket, mut tcp)) = (configs(suites()[0]), sockets().await);
    let mut records = vec![22, 3, 1, 0, 4, 1, 0, 0xff, 0xff];
    records.extend([22, 3, 1, 0, 1, 0].repeat(12_000));
    let (accepted, _) = tokio::join!(TlsStream::accept(server, socket, Vec::new()), tcp.write_all(&records));
    assert!(accepted.err().unwrap().to_string().contains("over 64 KiB"));
}
