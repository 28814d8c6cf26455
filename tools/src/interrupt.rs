//! Turns the signals that would end the program into an error, so that it cleans up on its way out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};

/// How long a wait may go without a [`check`].
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Call this before making anything that must be removed.
pub fn catch() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut arrivals = runtime.block_on(async { signal(kind) })?;
        runtime.spawn(async move {
            arrivals.recv().await;
            INTERRUPTED.store(true, Ordering::Relaxed);
        });
    }
    std::thread::Builder::new().name("signals".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(())
}

pub fn check() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// For `work` that cannot [`check`] for itself. After an interruption, it is left to end with the process.
pub fn run_or_abandon<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (finish, finished) = mpsc::channel();
    std::thread::Builder::new().spawn(move || drop(finish.send(work())))?;
    loop {
        match finished.recv_timeout(POLL_INTERVAL) {
            Ok(outcome) => return Ok(outcome),
            Err(mpsc::RecvTimeoutError::Timeout) => check()?,
            Err(mpsc::RecvTimeoutError::Disconnected) => bail!("a thread panicked"),
        }
    }
}
