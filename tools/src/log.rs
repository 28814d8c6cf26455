//! Where a daemon's messages go.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;

/// Facility `daemon`, severity `warning`.
const PRIORITY: u8 = 28;

struct Syslog;

impl Write for Syslog {
    /// Gets one whole message. It is dropped if no logger is listening or keeping up.
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let datagram = [format!("<{PRIORITY}>tactfs[{}]: ", std::process::id()).as_bytes(), message].concat();
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        _ = socket.send_to(&datagram, "/dev/log");
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Also makes any panic end the process: with one thread gone, the mount would hang instead of failing.
pub fn start(to_syslog: bool) {
    let subscriber = tracing_subscriber::fmt().with_target(false);
    if to_syslog {
        subscriber.without_time().with_writer(|| Syslog).init()
    } else {
        subscriber.with_writer(io::stderr).init()
    }
    std::panic::set_hook(Box::new(|panic| {
        if tactfs_layout::containment::is_panic_contained() {
            return tracing::error!("{panic}");
        }
        tracing::error!("{panic}; the disks keep the last commit, so unmount and mount again");
        std::process::abort();
    }));
}
