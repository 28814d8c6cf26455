//! Shows how long work is going, on standard error.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often a log, which cannot be overwritten, gets a line.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const BAR_STEPS: u64 = 1000;

/// One line that a terminal overwrites, and that is gone once this is dropped. Work that ends soon shows nothing.
pub struct Meter {
    /// Hidden unless standard error is a terminal.
    bar: ProgressBar,
    shown: Instant,
}

impl Meter {
    pub fn start() -> Self {
        let blank = ProgressStyle::with_template("").unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            bar: ProgressBar::new(BAR_STEPS).with_style(blank).with_finish(ProgressFinish::AndClear),
            shown: Instant::now(),
        }
    }

    pub fn show(&mut self, line: &str) {
        self.draw("{wide_msg}", 0.0, line);
    }

    /// On a terminal, a bar that is `share_done` full comes before the line.
    pub fn show_with_bar(&mut self, share_done: f64, line: &str) {
        self.draw("[{bar:20}] {wide_msg}", share_done, line);
    }

    /// Prints a line that stays.
    pub fn tell(&self, message: &str) {
        // The work goes on even if nobody reads about it.
        self.bar.suspend(|| _ = writeln!(io::stderr(), "{message}"));
    }

    fn draw(&mut self, template: &str, share_done: f64, line: &str) {
        if self.shown.elapsed() < if self.bar.is_hidden() { LOG_INTERVAL } else { POLL_INTERVAL } {
            return;
        }
        self.shown = Instant::now();
        if self.bar.is_hidden() {
            self.tell(line);
        } else if let Ok(style) = ProgressStyle::with_template(template) {
            self.bar.set_style(style.progress_chars("#  "));
            self.bar.set_message(line.to_owned());
            self.bar.set_position((share_done * BAR_STEPS as f64) as u64);
        }
    }
}
