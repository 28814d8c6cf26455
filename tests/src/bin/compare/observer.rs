//! What a pool says of itself during a run, to set beside what its users saw.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde_json::{Value, json};
use tactfs_fs::control::{Client, Request};
use tactfs_fs::mount_table;
use tactfs_fs::report::Status;

const INTERVAL: Duration = Duration::from_millis(500);

fn ask<T: serde::de::DeserializeOwned>(pool: &Path, request: &Request) -> Result<T> {
    let (mount, _) = mount_table::containing(pool)?;
    Ok(Client::connect(&mount)?.context("the daemon has gone")?.ask(request)?)
}

/// Returns what `run` does, and the pool's figures. A scrub starts with the first stream, or the run would wait for it.
pub fn observe<T>(pool: &Path, mut is_scrub_due: bool, run: impl FnOnce() -> Result<T>) -> Result<(T, Value)> {
    let (running, ended) = mpsc::channel::<()>();
    let poll = move || -> Result<Vec<Status>> {
        let mut seen = vec![ask(pool, &Request::Status)?];
        loop {
            let is_last = ended.recv_timeout(INTERVAL) != Err(RecvTimeoutError::Timeout);
            let status: Status = ask(pool, &Request::Status)?;
            if !status.streams.is_empty() && std::mem::take(&mut is_scrub_due) {
                ask::<()>(pool, &Request::Scrub)?;
            }
            seen.push(status);
            if is_last {
                return Ok(seen);
            }
        }
    };
    std::thread::scope(|scope| {
        let poller = scope.spawn(poll);
        let outcome = run();
        drop(running);
        Ok((outcome?, figures(&poller.join().map_err(|_| anyhow!("the observer panicked"))??)))
    })
}

fn figures(seen: &[Status]) -> Value {
    let streams = || seen.iter().flat_map(|status| &status.streams);
    let refused: BTreeSet<_> = streams().filter(|stream| !stream.admitted).map(|stream| &stream.name.path).collect();
    let scrubbed = seen.iter().filter_map(|status| Some((status.uptime_s, status.work.as_ref()?.done_bytes as f64)));
    let scrub_rate = scrubbed
        .clone()
        .next()
        .zip(scrubbed.clone().next_back())
        .map(|(first, last)| (last.1 - first.1) / (last.0 - first.0));
    json!({
        "most_streams": seen.iter().map(|status| status.streams.len()).max(),
        "refused": refused.len(),
        "glitches": seen.last().map(|status| status.glitches),
        "scrub_mb_per_s": scrub_rate.map(|bytes_per_s| bytes_per_s / 1e6),
    })
}
