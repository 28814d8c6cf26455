//! Lets a thread wait on a mount that this process serves.
//!
//! Such a wait cannot be killed, and ends only when the connection does. That happens when the last thread that shares
//! the descriptor of `/dev/fuse` has gone, so a waiting thread must not be one of them.

use std::io;

/// Gives the calling thread an empty table of descriptors. From then on it must not log, wake a tokio task, or share a
/// descriptor with another thread.
#[allow(unsafe_code, reason = "no crate wraps close_range")]
pub(crate) fn leave_shared_descriptors() -> io::Result<()> {
    // SAFETY: this closes nothing of the other threads'. The callers are new threads that own no descriptor yet, and use
    // none but those that they open.
    let result = unsafe { libc::syscall(libc::SYS_close_range, 0, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
