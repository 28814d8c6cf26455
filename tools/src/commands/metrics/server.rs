//! Answers `GET /metrics`, once for each connection.
//!
//! Whatever its clients do, it holds a bounded number of connections for a bounded time, and has at most one question
//! open with the daemon.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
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

/// The first line of a request, once the headers have ended. `None` if they are too long or cut short.
async fn request_line(stream: &mut TcpStream) -> io::Result<Option<String>> {
    let (mut reader, mut head) = (BufReader::new(stream.take(MAX_REQUEST_BYTES)), Vec::new());
    while !(head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n")) {
        if reader.read_until(b'\n', &mut head).await? == 0 {
            return Ok(None);
        }
    }
    Ok(String::from_utf8_lossy(&head).lines().next().map(String::from))
}

async fn answer(mut stream: TcpStream, source: &Mutex<Source>) -> Result<()> {
    let line = timeout(CLIENT_TIMEOUT, request_line(&mut stream)).await??.unwrap_or_default();
    let words: Vec<&str> = line.split(' ').collect();
    let refusal = |status| (status, "text/plain", "The metrics are at GET /metrics.\n".to_string());
    let (status, content_type, body) = match words[..] {
        ["GET" | "HEAD", target, "HTTP/1.0" | "HTTP/1.1"] if target.split('?').next() == Some("/metrics") => {
            ("200 OK", CONTENT_TYPE, source.lock().await.metrics().await?)
        }
        ["GET" | "HEAD", _, "HTTP/1.0" | "HTTP/1.1"] => refusal("404 Not Found"),
        [_, _, "HTTP/1.0" | "HTTP/1.1"] => refusal("405 Method Not Allowed"),
        _ => refusal("400 Bad Request"),
    };
    let (length, body) = (body.len(), if words[0] == "HEAD" { "" } else { &body });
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
