//! Where a daemon's messages go. Under systemd, both ways lead to the journal.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

const FACILITY_DAEMON: u8 = 3 << 3;

/// Somewhere that keeps the time and the severity of a message by itself.
#[derive(Clone, Copy)]
enum SystemLog {
    Syslog,
    /// The standard error of a service.
    JournalStream,
}

struct Message {
    log: SystemLog,
    severity: u8,
}

impl MakeWriter<'_> for SystemLog {
    type Writer = Message;

    fn make_writer(&self) -> Message {
        Message { log: *self, severity: 6 }
    }

    fn make_writer_for(&self, metadata: &Metadata<'_>) -> Message {
        match *metadata.level() {
            Level::ERROR => Message { log: *self, severity: 3 },
            Level::WARN => Message { log: *self, severity: 4 },
            _ => self.make_writer(),
        }
    }
}

impl Write for Message {
    /// Gets one whole message. It is dropped if no logger is listening or keeping up.
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        match self.log {
            SystemLog::Syslog => {
                let head = format!("<{}>tactfs[{}]: ", FACILITY_DAEMON | self.severity, std::process::id());
                let socket = UnixDatagram::unbound()?;
                socket.set_nonblocking(true)?;
                _ = socket.send_to(&[head.as_bytes(), text].concat(), "/dev/log");
            }
            SystemLog::JournalStream => {
                io::stderr().write_all(&[format!("<{}>", self.severity).as_bytes(), text].concat())?
            }
        }
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The variable may have been inherited from a service whose standard error was another.
fn is_stderr_the_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM").is_ok_and(|named| named == stream))
}

/// Also makes any panic end the process: with one thread gone, the mount would hang instead of failing.
pub fn start(to_syslog: bool) {
    // It would report a failed write with `eprintln!`, which panics once standard error has gone.
    let subscriber = tracing_subscriber::fmt().log_internal_errors(false).with_target(false);
    match to_syslog.then_some(SystemLog::Syslog).or(is_stderr_the_journal().then_some(SystemLog::JournalStream)) {
        Some(log) => subscriber.without_time().with_level(false).with_writer(log).init(),
        None => subscriber.with_writer(io::stderr).init(),
    }
    std::panic::set_hook(Box::new(|panic| {
        if tactfs_layout::containment::is_panic_contained() {
            return tracing::error!("{panic}");
        }
        tracing::error!("{panic}; the disks keep the last commit, so unmount and mount again");
        std::process::abort();
    }));
}
