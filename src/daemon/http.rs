//! Serves `/metrics` and `/healthz`, one request to a connection.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::admin::Status;
use super::service::Service;
use super::{accept, metrics};

const LONGEST_REQUEST: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(5);
const HEALTHY_WITHIN: Duration = Duration::from_secs(2);

/// Past this many, the oldest connection is dropped, so that idle ones cannot shut out a scrape.
const MOST_AT_ONCE: usize = 16;

pub(super) async fn serve(service: Arc<Service>, listener: TcpListener) {
    let (mut calls, mut by_age) = (JoinSet::new(), VecDeque::new());
    loop {
        let (stream, _) = accept::next(|| listener.accept()).await;
        while calls.try_join_next().is_some() {}
        by_age.push_back(calls.spawn(timeout(PATIENCE, answer(stream, service.clone()))));
        by_age.retain(|call| !call.is_finished());
        if by_age.len() > MOST_AT_ONCE {
            by_age.pop_front().iter().for_each(tokio::task::AbortHandle::abort);
        }
        tokio::task::yield_now().await;
    }
}

async fn answer(mut stream: TcpStream, service: Arc<Service>) -> io::Result<()> {
    let request = read_request(&mut stream).await?;
    let (status, body) = match request.as_ref().map(|(method, path)| (method.as_str(), path.as_str())) {
        Some(("GET" | "HEAD", "/metrics")) => ("200 OK", metrics::render(&Status::of(&service))),
        Some(("GET" | "HEAD", "/healthz")) => match timeout(HEALTHY_WITHIN, service.probe()).await {
            Ok(Some(_)) => ("200 OK", "ok\n".to_owned()),
            _ => ("503 Service Unavailable", "relaying is making no progress\n".to_owned()),
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "try /metrics or /healthz\n".to_owned()),
        Some(_) => ("405 Method Not Allowed", "use GET\n".to_owned()),
        None => ("400 Bad Request", "this port serves /metrics and /healthz over plain HTTP\n".to_owned()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len(),
    );
    if request.is_none_or(|(method, _)| method != "HEAD") {
        response += &body;
    }
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}

/// The method and path, or `None` for something that is not a request.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut input = Vec::with_capacity(1024);
    while input.len() < LONGEST_REQUEST && stream.read_buf(&mut input).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&input) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|target| target.split('?').next());
                return Ok(request
                    .method
                    .zip(path)
                    .map(|(method, path)| (method.to_owned(), path.to_owned())));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}
