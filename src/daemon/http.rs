//! Plain HTTP, one request to a connection: `/metrics` and `/healthz`, or the challenges of ACME.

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

/// What a port serves.
#[derive(Clone, Copy)]
pub(super) enum Pages {
    Metrics,
    Challenges,
}

impl Pages {
    /// Past this many, the oldest connection is dropped, so that idle ones cannot shut out a request.
    fn most_at_once(self) -> usize {
        match self {
            Self::Metrics => 16,
            // This port is public, and a CA asks from several places at once.
            Self::Challenges => 32,
        }
    }
}

pub(super) async fn serve(service: Arc<Service>, listener: TcpListener, pages: Pages) {
    let (mut calls, mut by_age) = (JoinSet::new(), VecDeque::new());
    loop {
        let (stream, _) = accept::next(|| listener.accept()).await;
        while calls.try_join_next().is_some() {}
        by_age.push_back(calls.spawn(timeout(PATIENCE, answer(stream, service.clone(), pages))));
        by_age.retain(|call| !call.is_finished());
        if by_age.len() > pages.most_at_once() {
            by_age.pop_front().iter().for_each(tokio::task::AbortHandle::abort);
        }
        tokio::task::yield_now().await;
    }
}

async fn answer(mut stream: TcpStream, service: Arc<Service>, pages: Pages) -> io::Result<()> {
    let request = Head::read_request(&mut stream).await?.ok();
    let start = request.as_ref().map(|Head { start: (method, path), .. }| (method.as_str(), path.as_str()));
    let (status, body) = match (start, pages) {
        (Some(("GET" | "HEAD", path)), Pages::Challenges) => match service.acme.challenges.answer_for(path) {
            Some(answer) => ("200 OK", answer),
            None => ("404 Not Found", "this port serves only the challenges of ACME\n".to_owned()),
        },
        (Some(("GET" | "HEAD", "/metrics")), _) => ("200 OK", metrics::render(&Status::of(&service))),
        (Some(("GET" | "HEAD", "/healthz")), _) => service.health_page().await,
        (Some(("GET" | "HEAD", _)), _) => ("404 Not Found", "try /metrics or /healthz\n".to_owned()),
        (Some(_), _) => ("405 Method Not Allowed", "use GET\n".to_owned()),
        (None, Pages::Metrics) => {
            ("400 Bad Request", "this port serves /metrics and /healthz over plain HTTP\n".to_owned())
        }
        (None, Pages::Challenges) => ("400 Bad Request", "this port speaks plain HTTP\n".to_owned()),
    };
    http::answer(&mut stream, request.as_ref(), status, "Allow: GET, HEAD\r\n", &body).await
}
