//! Turns hangs into failures. No limit here is a claim about speed.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use rustix::mount::UnmountFlags;

static LIMIT: OnceLock<Duration> = OnceLock::new();

/// How long one command may run, and one mount may live.
pub fn limit() -> Duration {
    *LIMIT.get_or_init(|| Duration::from_secs(180))
}

/// For benchmarks, before they do anything else.
pub fn set_limit(limit: Duration) {
    LIMIT.set(limit).expect("the limit is not yet in use");
}

/// Waits for something that happens in the background.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let give_up = Instant::now() + limit() / 3;
    while !has_happened() {
        assert!(Instant::now() < give_up, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Aborts a mount that outlives the limit, which fails every system call that is stuck in it.
pub(crate) struct Watchdog {
    _cancel_on_drop: Sender<()>,
}

impl Watchdog {
    pub fn start(directory: PathBuf) -> Self {
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            if receiver.recv_timeout(limit()) == Err(RecvTimeoutError::Timeout) {
                eprintln!("watchdog: aborting the mount on {directory:?}");
                _ = rustix::mount::unmount(&directory, UnmountFlags::FORCE);
            }
        });
        Self { _cancel_on_drop: sender }
    }
}
