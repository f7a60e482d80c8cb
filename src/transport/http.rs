//! As much HTTP/1.1 as one request and its answer need.

use std::io;

use httparse::Status;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// A browser sends every cookie of the domain, which can be tens of kilobytes.
const LONGEST_HEAD: usize = 64 << 10;
const MOST_HEADERS: usize = 100;

/// Why some input gave no [`Head`].
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BadHead {
    NotHttp,
    TooLarge,
}

/// Everything before the body.
pub(crate) struct Head {
    /// A request's method and path without the query, or a response's code and reason.
    pub(crate) start: (String, String),
    headers: Vec<(String, String)>,
    /// What was read past the head.
    pub(crate) rest: Vec<u8>,
}

impl Head {
    pub(crate) async fn read_request(
        stream: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<Result<Self, BadHead>> {
        Self::read(stream, |input| {
            let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
            let mut request = httparse::Request::new(&mut headers);
            let Status::Complete(len) = request.parse(input)? else { return Ok(None) };
            let path = request.path.and_then(|target| target.split('?').next());
            Ok(Some(Self::new(request.method.unwrap_or_default(), path, request.headers, &input[len..])))
        })
        .await
    }

    pub(crate) async fn read_response(
        stream: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<Result<Self, BadHead>> {
        Self::read(stream, |input| {
            let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
            let mut response = httparse::Response::new(&mut headers);
            let Status::Complete(len) = response.parse(input)? else { return Ok(None) };
            Ok(Some(Self::new(
                &response.code.unwrap_or(0).to_string(),
                response.reason,
                response.headers,
                &input[len..],
            )))
        })
        .await
    }

    async fn read(
        stream: &mut (impl AsyncRead + Unpin),
        parse: fn(&[u8]) -> Result<Option<Self>, httparse::Error>,
    ) -> io::Result<Result<Self, BadHead>> {
        let mut input = Vec::with_capacity(1024);
        while input.len() < LONGEST_HEAD {
            let before = input.len();
            if (&mut *stream).take((LONGEST_HEAD - before) as u64).read_buf(&mut input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            // Each parse starts from the beginning, so a long line that trickles in is parsed only at its end.
            if before > 1024 && !input[before..].contains(&b'\n') {
                continue;
            }
            match parse(&input) {
                Ok(None) => {}
                Ok(Some(head)) => return Ok(Ok(head)),
                Err(httparse::Error::TooManyHeaders) => break,
                Err(_) => return Ok(Err(BadHead::NotHttp)),
            }
        }
        Ok(Err(BadHead::TooLarge))
    }

    fn new(first: &str, second: Option<&str>, headers: &[httparse::Header<'_>], rest: &[u8]) -> Self {
        let headers = headers.iter().map(|header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into_owned())
        });
        Self {
            start: (first.to_owned(), second.unwrap_or_default().to_owned()),
            headers: headers.collect(),
            rest: rest.to_vec(),
        }
    }

    /// All values of the header with this lower-case name, joined by commas.
    pub(crate) fn header(&self, name: &str) -> Option<String> {
        let values = Vec::from_iter(
            self.headers.iter().filter(|(found, _)| found == name).map(|(_, value)| value.trim()),
        );
        (!values.is_empty()).then(|| values.join(","))
    }
}

/// Answers with plain text, and ends the stream. Each of `headers` ends in CRLF.
pub(crate) async fn answer(
    stream: &mut (impl AsyncWrite + Unpin),
    request: Option<&Head>,
    status: &str,
    headers: &str,
    text: &str,
) -> io::Result<()> {
    let body = if request.is_some_and(|request| request.start.0 == "HEAD") { "" } else { text };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\n{headers}Connection: close\r\n\r\n{body}",
        text.len(),
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}
