//! Syslog and systemd's journal, which take a priority with each message.
//!
//! A full syslog socket drops messages instead of holding up the engine, which tracing-journald's socket would do.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

const FACILITY_DAEMON: u8 = 3 << 3;

/// Somewhere that keeps the time and the severity of a message by itself.
#[derive(Clone, Copy)]
pub enum SystemLog {
    Syslog,
    /// The standard error of a service.
    JournalStream,
}

pub struct Message {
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
            Level::INFO => self.make_writer(),
            Level::DEBUG | Level::TRACE => Message { log: *self, severity: 7 },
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
                // The journal takes each line for a message.
                let head = format!("<{}>", self.severity);
                let lines = text.split_inclusive(|&byte| byte == b'\n').flat_map(|line| [head.as_bytes(), line]);
                io::stderr().write_all(&lines.collect::<Vec<_>>().concat())?
            }
        }
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The variable may have been inherited from a service whose standard error was another.
pub fn is_stderr_the_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM").is_ok_and(|named| named == stream))
}
