//! Answers `GET /metrics`, once for each connection.
//!
//! Whatever its clients do, it holds a bounded number of connections for a bounded time, and has at most one question
//! open with the daemon.
//!
//! It uses hyper's parser without hyper, which would change answers that clients have: to 431 for a long head, and to
//! HTTP/1.0 for a request of that version.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use httparse::{ParserConfig, Status};
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, Semaphore};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep, timeout};

use super::exposition;
use crate::commands::status::reading::Reading;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 8 << 10;
/// For a client to send its request, and again to take the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(3);
/// Well within the 10 s for which Prometheus waits by default.
const DAEMON_TIMEOUT: Duration = Duration::from_secs(4);
/// An answer is used again for this long, so that eager clients do not load the daemon.
const FRESH_FOR: Duration = Duration::from_secs(1);

struct Source {
    directory: PathBuf,
    /// A question that a hung daemon has left open.
    asking: Option<JoinHandle<Result<Reading>>>,
    latest: Option<(Instant, String)>,
    is_up: bool,
}

impl Source {
    async fn read(&mut self) -> Result<Reading> {
        // The answer to an old question is old too.
        self.asking.take_if(|asking| asking.is_finished());
        let directory = self.directory.clone();
        let asking = self.asking.get_or_insert_with(|| spawn_blocking(move || Reading::take(&directory)));
        let answer = timeout(DAEMON_TIMEOUT, asking).await.map_err(|_| anyhow!("the daemon does not answer"))?;
        self.asking = None;
        answer?
    }

    async fn metrics(&mut self) -> Result<String> {
        if let Some((_, text)) = self.latest.as_ref().filter(|(taken, _)| taken.elapsed() < FRESH_FOR) {
            return Ok(text.clone());
        }
        let reading = self.read().await;
        match (std::mem::replace(&mut self.is_up, reading.is_ok()), &reading) {
            (true, Err(error)) => log(&format!("the pool is down: {error:#}")),
            (false, Ok(_)) => log("the pool is up again"),
            _ => {}
        }
        let text = exposition::encode(&self.directory, reading.ok())?;
        Ok(self.latest.insert((Instant::now(), text)).1.clone())
    }
}

fn log(message: &str) {
    _ = writeln!(io::stderr(), "tactfs: {message}");
}

struct Request {
    method: String,
    path: String,
}

/// Reads to the end of the headers. `None` if they are malformed, too long or cut short.
async fn read_request(stream: impl AsyncRead + Unpin) -> io::Result<Option<Request>> {
    let (mut reader, mut head) = (BufReader::new(stream.take(MAX_REQUEST_BYTES)), Vec::new());
    // Parsing after each read would let a client that sends a byte at a time cost quadratic work.
    while !(head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n")) {
        if reader.read_until(b'\n', &mut head).await? == 0 {
            return Ok(None);
        }
    }
    Ok(parse_request(&head))
}

fn parse_request(head: &[u8]) -> Option<Request> {
    let mut headers = vec![httparse::EMPTY_HEADER; head.iter().filter(|&&byte| byte == b'\n').count()];
    let mut request = httparse::Request::new(&mut headers);
    // No header is used, so none is a reason to refuse.
    let parsed = ParserConfig::default().ignore_invalid_headers_in_requests(true).parse_request(&mut request, head);
    parsed.ok().filter(Status::is_complete)?;
    Some(Request { method: request.method?.into(), path: request.path?.split('?').next()?.into() })
}

async fn answer(mut stream: TcpStream, source: &Mutex<Source>) -> Result<()> {
    let request = timeout(CLIENT_TIMEOUT, read_request(&mut stream)).await??;
    let request = request.as_ref().map(|Request { method, path }| (method.as_str(), path.as_str()));
    let refusal = |status| (status, "text/plain", "The metrics are at GET /metrics.\n".to_string());
    let (status, content_type, body) = match request {
        Some(("GET" | "HEAD", "/metrics")) => ("200 OK", CONTENT_TYPE, source.lock().await.metrics().await?),
        Some(("GET" | "HEAD", _)) => refusal("404 Not Found"),
        Some(_) => refusal("405 Method Not Allowed"),
        None => refusal("400 Bad Request"),
    };
    let (length, body) = (body.len(), if matches!(request, Some(("HEAD", _))) { "" } else { &body });
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\nAllow: GET, HEAD\r\n\
         Connection: close\r\n\r\n{body}"
    );
    let send = async {
        stream.write_all(response.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with input unread would reset the connection, and the client might lose the answer.
        tokio::io::copy(&mut stream.take(8 * MAX_REQUEST_BYTES), &mut tokio::io::sink()).await
    };
    Ok(timeout(CLIENT_TIMEOUT, send).await?.map(drop)?)
}

pub fn run(address: SocketAddr, directory: PathBuf) -> Result<()> {
    let source = Arc::new(Mutex::new(Source { directory, asking: None, latest: None, is_up: true }));
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address} (give another with --listen)"))?;
        log(&format!("serving http://{}/metrics", listener.local_addr()?));
        loop {
            let (place, source) = (places.clone().acquire_owned().await?, source.clone());
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(async move { drop((answer(stream, &source).await, place)) })),
                // Such as a client that has given up, or a lack of descriptors, which passes.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn path_of(first: &[u8], second: &[u8]) -> Option<String> {
        read_request(first.chain(second)).await.unwrap().map(|request| request.path)
    }

    #[tokio::test]
    async fn a_request_may_come_in_pieces_with_any_headers_up_to_the_limit() {
        let head = b"GET /metrics?a=b HTTP/1.1\r\nHost: here\r\nno colon\r\n folded\r\n\r\n";
        for split in 1..head.len() {
            assert_eq!(path_of(&head[..split], &head[split..]).await.as_deref(), Some("/metrics"), "{split}");
            assert_eq!(path_of(&head[..split], b"").await, None, "{split}");
        }
        for (headers, is_read) in [(2700, true), (2800, false)] {
            let rest = "a:\n".repeat(headers) + "\n";
            assert_eq!(path_of(b"GET / HTTP/1.0\n", rest.as_bytes()).await.is_some(), is_read);
        }
    }
}
