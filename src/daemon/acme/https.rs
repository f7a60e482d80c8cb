//! The requests to the CA: one connection for each, with a bound on its time and on the size of its answer.

use std::path::Path;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::header::{HOST, HeaderValue, RETRY_AFTER};
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use tokio_rustls::TlsConnector;

use super::failure::Failure;
use super::now;
use crate::error_text::tls_in_words;
use crate::transport::dial::{self, Location};
use crate::transport::pem::Pem;
use crate::transport::{SetupError, tls_error};

const TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_ANSWER: usize = 1 << 20;

/// The longest wait that a CA can ask for, in seconds. Let's Encrypt counts over a week at most.
const LONGEST_WAIT: i64 = 7 * 24 * 3600;

#[derive(Clone)]
pub(super) struct Https {
    connector: TlsConnector,
    /// The time before which the CA, in a refusal, has asked not to be tried again.
    retry_after: Arc<AtomicI64>,
}

impl Https {
    /// Trusts `ca`, or else the system's roots.
    pub(super) fn new(ca: Option<&Path>) -> Result<Self, SetupError> {
        let ca = ca.map(|path| Pem::read("CA", path)).transpose()?;
        Ok(Self {
            connector: Arc::new(dial::client_config(ca.as_ref(), None)?).into(),
            retry_after: Arc::default(),
        })
    }

    pub(super) fn take_retry_after(&self) -> i64 {
        self.retry_after.swap(0, Relaxed)
    }

    async fn send(&self, mut request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, String> {
        let (url, is_post) = (request.uri().clone(), request.method() == Method::POST);
        let authority =
            url.authority().filter(|_| url.scheme_str() == Some("https")).ok_or("it is not https")?;
        let host =
            authority.host().trim_matches(['[', ']']).to_owned().try_into().map_err(|_| "it has no host")?;
        let ca = Location { host, port: authority.port_u16().or(Some(443)), tls: Some(true), path: None };
        let tcp = ca.connect().await.map_err(|error| error.to_string())?;
        let stream = self.connector.connect(ca.host, tcp).await.map_err(|error| match tls_error(&error) {
            Some(rustls::Error::InvalidCertificate(why)) => {
                format!(
                    "its certificate is refused ({}); for a private CA, set ca in [acme]",
                    tls_in_words(why)
                )
            }
            _ => tls_in_words(error),
        })?;

        *request.uri_mut() = url.path_and_query().cloned().map(Into::into).unwrap_or_default();
        request.headers_mut().extend(HeaderValue::from_str(authority.as_str()).map(|host| (HOST, host)));
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
            .await
            .map_err(|error| error.to_string())?;
        let mut exchange = pin!(async {
            let (parts, body) = sender.send_request(request).await?.into_parts();
            Ok(Response::from_parts(parts, Limited::new(body, LARGEST_ANSWER).collect().await?.to_bytes()))
        });
        let response: Result<_, Box<dyn std::error::Error + Send + Sync>> = tokio::select! {
            response = &mut exchange => response,
            _ = connection => exchange.await,
        };
        self.check(response.map_err(|error| error.to_string())?, is_post)
    }

    /// Notes any `Retry-After` of a refusal. A failure that is no verdict on the hub's request counts as a CA that cannot be reached.
    fn check(&self, response: Response<Bytes>, is_post: bool) -> Result<BytesResponse, String> {
        let (parts, body) = response.into_parts();
        let header =
            |name| parts.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().trim();
        let is_limited =
            matches!(parts.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE);
        let wait = seconds_to_wait(header(RETRY_AFTER)).unwrap_or(0);
        if is_limited {
            self.retry_after.fetch_max(now() + wait, Relaxed);
        }
        let json = serde_json::from_slice::<serde_json::Value>(&body).unwrap_or_default();
        let is_acme_error = is_post && json["type"].is_string() && !parts.status.is_server_error();
        if !parts.status.is_success() && !is_acme_error {
            let detail = json["detail"].as_str().map(|detail| format!(": {detail}")).unwrap_or_default();
            return Err(format!("it answered {}{detail}", parts.status));
        }
        // instant-acme would panic at this.
        if json["newNonce"].as_str().is_some_and(|url| url.parse::<Uri>().is_err()) {
            return Err("its newNonce is not a URL".into());
        }
        let mut parts = parts;
        // instant-acme adds this to the time unchecked.
        if parts.headers.contains_key(RETRY_AFTER) {
            parts.headers.insert(RETRY_AFTER, wait.into());
        }
        Ok(BytesResponse { parts, body: Box::new(body) })
    }
}

/// The value of `Retry-After` is seconds, or a date (RFC 9110 section 10.2.3).
fn seconds_to_wait(value: &str) -> Option<i64> {
    let until_date = || {
        let date = httpdate::parse_http_date(value).ok()?.duration_since(UNIX_EPOCH).ok()?;
        Some(i64::try_from(date.as_secs()).ok()? - now())
    };
    Some(value.parse().ok().or_else(until_date)?.clamp(0, LONGEST_WAIT))
}

impl HttpClient for Https {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let (https, url) = (self.clone(), request.uri().to_string());
        Box::pin(async move {
            let sent = tokio::time::timeout(TIMEOUT, https.send(request)).await;
            let sent = sent.unwrap_or_else(|_| Err(format!("it did not answer within {TIMEOUT:?}")));
            sent.map_err(|why| {
                Error::Other(
                    Failure::new(Failure::UNREACHABLE, format_args!("cannot use {url:.200}: {why}")).into(),
                )
            })
        })
    }
}
