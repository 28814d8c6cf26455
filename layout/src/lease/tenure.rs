//! What the guards of a pool's disks have in common: who holds it, on what terms, and whether that has ended.

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use super::mark::Mark;

pub(super) const BEAT_INTERVAL: Duration = Duration::from_secs(3);
pub(super) const TERM: Duration = Duration::from_secs(10);
pub(super) const MARGIN: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Role {
    Writer,
    /// It leaves no mark, and stops when it finds that a writer has come.
    Reader,
}

pub(super) struct Tenure {
    pub own: Mark,
    pub role: Role,
    loss: OnceLock<String>,
}

impl Tenure {
    pub fn new(own: Mark, role: Role) -> Self {
        Self { own, role, loss: OnceLock::new() }
    }

    pub fn loss(&self) -> Option<&str> {
        self.loss.get().map(String::as_str)
    }

    pub fn check(&self) -> io::Result<()> {
        self.loss().map_or(Ok(()), |loss| Err(io::Error::other(loss.to_owned())))
    }

    pub fn lose(&self, cause: String) -> io::Error {
        io::Error::other(self.loss.get_or_init(|| cause).clone())
    }
}
