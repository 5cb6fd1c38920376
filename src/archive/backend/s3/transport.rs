//! Carries the requests that `object_store` has signed. Its own client can neither pace an upload nor see it move.
//!
//! A request fails when nothing has moved for a while. Waiting for a rate limit does not count towards that.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
};
use reqwest::header::CONTENT_LENGTH;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::window::Window;
use crate::archive::backend::limit::{DOWNLOAD, UPLOAD};
use crate::archive::backend::waiting::{self, GLANCE};
use crate::parallel::lock;

/// An upload is seen to move each time that the connection takes this much.
const SLICE: usize = 64 << 10;
/// About the most that the kernel takes before it has sent any of it.
const SEND_BUFFER: usize = 4 << 20;

/// All clones share their connections.
#[derive(Debug, Clone)]
pub struct Transport {
    pub client: reqwest::Client,
    /// How long the server may be silent.
    pub patience: Duration,
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    /// The reply is read to its end here, which also frees its connection for the next request.
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let asked = Window::asked_range(request.headers());
        let mut reply = self.send(request).await?;
        let mut window = Window::new(asked, &reply).map_err(nonsense)?;
        while window.wants_more() {
            let part = timeout(self.patience, reply.chunk()).await.map_err(|_| silence(self.patience))?;
            let Some(part) = part.map_err(broken)? else { break };
            window.take(&part).map_err(nonsense)?;
            for slice in part.chunks(DOWNLOAD.slice()) {
                wait(DOWNLOAD.book(slice.len())).await;
            }
        }
        Ok(window.into_response(&reply))
    }
}

impl Transport {
    async fn send(&self, request: HttpRequest) -> Result<reqwest::Response, HttpError> {
        let (head, body) = request.into_parts();
        let body = HttpResponseBody::new(body).bytes().await?;
        // What lies in the kernel's buffer leaves unseen, so each MiB of that gets as long again.
        let patience = self.patience.mul_f64(1.0 + body.len().min(SEND_BUFFER) as f64 / f64::from(1 << 20));
        let quiet_from = Arc::new(Mutex::new(Instant::now()));
        let mut request = self.client.request(head.method, head.uri.to_string());
        if !body.is_empty() {
            request = request.header(CONTENT_LENGTH, body.len()).body(paced(body, quiet_from.clone()));
        }
        let mut reply = std::pin::pin!(request.headers(head.headers).send());
        loop {
            let deadline = *lock(&quiet_from) + patience;
            if deadline <= Instant::now() {
                return Err(silence(patience));
            } else if let Ok(reply) = timeout_at(deadline, &mut reply).await {
                return reply.map_err(broken);
            }
        }
    }
}

/// Each time that the connection asks for a slice, `quiet_from` moves to when the limit will let that slice go.
fn paced(bytes: Bytes, quiet_from: Arc<Mutex<Instant>>) -> reqwest::Body {
    reqwest::Body::wrap_stream(stream::unfold((bytes, quiet_from), move |(mut rest, quiet_from)| async move {
        if rest.is_empty() {
            return None;
        }
        let slice = rest.split_to(rest.len().min(SLICE).min(UPLOAD.slice()));
        let time = UPLOAD.book(slice.len());
        *lock(&quiet_from) = Instant::now() + time;
        wait(time).await;
        Some((io::Result::Ok(slice), (rest, quiet_from)))
    }))
}

async fn wait(time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end && !waiting::interrupted() {
        sleep(GLANCE.min(end - Instant::now())).await;
    }
}

fn silence(time: Duration) -> HttpError {
    let message = format!("the server gave no answer in {:.0} seconds", time.as_secs_f64());
    HttpError::new(HttpErrorKind::Timeout, io::Error::other(message))
}

fn nonsense(message: &'static str) -> HttpError {
    HttpError::new(HttpErrorKind::Decode, io::Error::other(message))
}

fn broken(error: reqwest::Error) -> HttpError {
    let kind = if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Interrupted };
    HttpError::new(kind, error.without_url())
}
