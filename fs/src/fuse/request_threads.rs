//! Waits until every request that has left the kernel's queue has reached the adapter.
//!
//! fuser's threads read requests side by side, so a later one may be answered while an earlier one has only been read.
//! A thread that sleeps has no such request.

use std::fs;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

const NAME_PREFIX: &[u8] = b"fuser-";
/// A thread that has not slept for this long is busy, and has moved on too.
const PATIENCE: Duration = Duration::from_millis(200);
const INTERVAL: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct RequestThreads {
    /// Their `stat` files, looked for once requests are being served.
    states: OnceLock<Vec<PathBuf>>,
}

impl RequestThreads {
    pub fn await_each_asleep(&self) {
        let give_up = Instant::now() + PATIENCE;
        for state in self.states.get_or_init(find) {
            while fs::read_to_string(state).is_ok_and(|stat| !stat.contains(") S ")) && Instant::now() < give_up {
                std::thread::sleep(INTERVAL);
            }
        }
    }
}

fn find() -> Vec<PathBuf> {
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten().map(|entry| entry.path());
    let readers =
        threads.filter(|thread| fs::read(thread.join("comm")).is_ok_and(|name| name.starts_with(NAME_PREFIX)));
    readers.map(|thread| thread.join("stat")).collect()
}
