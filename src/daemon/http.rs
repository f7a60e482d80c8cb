//! Serves `/metrics` and `/healthz`, one request to a connection.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::admin::Status;
use super::service::Service;
use super::{accept, metrics};
use crate::transport::http::{self, Head};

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
    let request = Head::read_request(&mut stream).await?.ok();
    let (status, body) = match request
        .as_ref()
        .map(|Head { start: (method, path), .. }| (method.as_str(), path.as_str()))
    {
        Some(("GET" | "HEAD", "/metrics")) => ("200 OK", metrics::render(&Status::of(&service))),
        Some(("GET" | "HEAD", "/healthz")) => match timeout(HEALTHY_WITHIN, service.probe()).await {
            Ok(Some(_)) => ("200 OK", "ok\n".to_owned()),
            _ => ("503 Service Unavailable", "relaying is making no progress\n".to_owned()),
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "try /metrics or /healthz\n".to_owned()),
        Some(_) => ("405 Method Not Allowed", "use GET\n".to_owned()),
        None => ("400 Bad Request", "this port serves /metrics and /healthz over plain HTTP\n".to_owned()),
    };
    http::answer(&mut stream, request.as_ref(), status, "Allow: GET, HEAD\r\n", &body).await
}
