//! Lets a thread wait on a mount that this process serves.
//!
//! Such a wait cannot be killed, and ends only when the connection does. That happens when the last thread that shares
//! the descriptor of `/dev/fuse` has gone, so a waiting thread must not be one of them.

use std::io;

/// Gives the calling thread an empty table of descriptors. From then on it must not log, wake a tokio task, or share a
/// descriptor with another thread. It takes no signals, since their handlers write to a descriptor.
#[allow(unsafe_code, reason = "no crate wraps close_range")]
pub(crate) fn leave_shared_descriptors() -> io::Result<()> {
    let mut signals = std::mem::MaybeUninit::uninit();
    // SAFETY: the first call fills the set that the second reads. Neither can fail with these arguments.
    unsafe {
        libc::sigfillset(signals.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
    }
    // SAFETY: this closes nothing of the other threads'. The callers are new threads that own no descriptor yet, and use
    // none but those that they open.
    let result = unsafe { libc::syscall(libc::SYS_close_range, 0, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_without_descriptors_leaves_signals_to_the_others() {
        let status = std::thread::spawn(|| {
            leave_shared_descriptors().unwrap();
            std::fs::read_to_string("/proc/thread-self/status").unwrap()
        });
        let status = status.join().unwrap();
        let blocked = status.lines().find_map(|line| line.strip_prefix("SigBlk:\t")).unwrap();
        let blocked = u64::from_str_radix(blocked, 16).unwrap();
        assert!([libc::SIGTERM, libc::SIGINT, libc::SIGHUP].iter().all(|signal| blocked & (1 << (signal - 1)) != 0));
    }
}
