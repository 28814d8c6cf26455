//! Shows how long work is going, on standard error.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::terminal;

pub const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often a log, which cannot be overwritten, gets a line.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const BAR_CELLS: usize = 20;

/// One line that a terminal overwrites, and that is gone once this is dropped. Work that ends soon shows nothing.
pub struct Meter {
    is_screen: bool,
    shown: Instant,
    needs_clearing: bool,
}

impl Meter {
    pub fn start() -> Self {
        Self { is_screen: terminal::is_screen(&io::stderr()), shown: Instant::now(), needs_clearing: false }
    }

    pub fn show(&mut self, line: &str) {
        if self.shown.elapsed() < if self.is_screen { POLL_INTERVAL } else { LOG_INTERVAL } {
            return;
        }
        (self.shown, self.needs_clearing) = (Instant::now(), self.is_screen);
        // A line that wraps could not be overwritten.
        let fitting: String = line.chars().take(terminal::columns(&io::stderr()) - 1).collect();
        let output = if self.is_screen { format!("\r{fitting}\x1b[K") } else { format!("{line}\n") };
        // The work goes on even if nobody reads about it.
        _ = io::stderr().write_all(output.as_bytes());
    }

    /// On a terminal, a bar that is `share_done` full comes before the line.
    pub fn show_with_bar(&mut self, share_done: f64, line: &str) {
        let bar = "#".repeat((share_done * BAR_CELLS as f64) as usize);
        self.show(&if self.is_screen { format!("[{bar:BAR_CELLS$}] {line}") } else { line.into() });
    }

    /// Makes way for another message.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.needs_clearing) {
            _ = io::stderr().write_all(b"\r\x1b[K");
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.clear();
    }
}
