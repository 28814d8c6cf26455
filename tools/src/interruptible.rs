//! Lets a signal end the wait for work that cannot look for an interruption itself.

use std::sync::mpsc;

use anyhow::{Result, bail};

use crate::interrupt;

/// After an interruption, `work` is left to end with the process.
pub fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (finish, finished) = mpsc::channel();
    std::thread::Builder::new().spawn(move || drop(finish.send(work())))?;
    loop {
        match finished.recv_timeout(interrupt::POLL_INTERVAL) {
            Ok(outcome) => return Ok(outcome),
            Err(mpsc::RecvTimeoutError::Timeout) => interrupt::check()?,
            Err(mpsc::RecvTimeoutError::Disconnected) => bail!("a thread panicked"),
        }
    }
}
