//! The functions of the C library through which threads meet, and learn the time and random numbers. The linker prefers
//! these definitions. For a thread that is not simulated, each passes the call on.

#![allow(unsafe_code, reason = "nothing else reaches the locks and hash maps inside other crates")]

use std::ffi::{c_int, c_long, c_uint, c_void};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};
use std::time::Duration;
use std::{mem, ptr, slice};

use libc::{clockid_t, pthread_attr_t, pthread_t, timespec};
use rand::RngCore;

use super::threads::{self, Cause, Turn};

type Start = extern "C" fn(*mut c_void) -> *mut c_void;

/// Defines a C function, in which `$real` is the C library's own.
macro_rules! hook {
    (fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty, |$turn:ident, $real:ident| $body:block) => {
        #[unsafe(no_mangle)]
        #[allow(unused_mut, reason = "not every hook needs it")]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            // A `OnceLock` might wait on a futex, and so come back here.
            static REAL: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
            // SAFETY: the signature is that of the C function, and its callers keep to that function's contract, which
            // makes their pointers valid.
            unsafe {
                if REAL.load(Ordering::Relaxed).is_null() {
                    let name = concat!(stringify!($name), "\0");
                    REAL.store(libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()), Ordering::Relaxed);
                }
                let $real = mem::transmute::<*mut c_void, unsafe extern "C" fn($($kind),*) -> $result>(REAL.load(Ordering::Relaxed));
                match Turn::take() {
                    Some(mut $turn) => $body,
                    None => $real($($argument),*),
                }
            }
        }
    };
}

// It is variadic in C, but Linux's ABIs pass integers the same way either way.
hook!(fn syscall(number: c_long, first: usize, second: usize, third: usize, fourth: usize, fifth: usize, sixth: usize) -> c_long, |turn, real| {
    if number != libc::SYS_futex {
        return real(number, first, second, third, fourth, fifth, sixth);
    }
    let (cause, operation) = (Cause::Futex(first), second as c_int & !libc::FUTEX_PRIVATE_FLAG);
    if operation == libc::FUTEX_WAKE {
        let woken = turn.threads().wake(cause, third as u32 as usize);
        turn.pass();
        return woken as c_long;
    }
    assert!([libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET].contains(&operation), "futex operation {operation}");
    let from = if operation == libc::FUTEX_WAIT { turn.threads().now } else { Duration::ZERO };
    let deadline = (fourth as *const timespec).as_ref().map(|time| from + Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
    let errno = match (*(first as *const AtomicU32)).load(Ordering::SeqCst) == third as u32 {
        true if turn.wait(cause, deadline) => return 0,
        true => libc::ETIMEDOUT,
        false => libc::EAGAIN,
    };
    drop(turn);
    *libc::__errno_location() = errno;
    -1
});

hook!(fn sched_yield() -> c_int, |turn, real| {
    turn.pass();
    0
});

hook!(fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int, |turn, real| {
    let from = if flags == libc::TIMER_ABSTIME { Duration::ZERO } else { turn.threads().now };
    turn.wait(Cause::Futex(0), Some(from + Duration::new((*time).tv_sec as u64, (*time).tv_nsec as u32)));
    0
});

hook!(fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int, |turn, real| {
    drop(turn);
    clock_nanosleep(libc::CLOCK_MONOTONIC, 0, time, left)
});

hook!(fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int, |turn, real| {
    let now = turn.threads().now;
    time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() });
    0
});

hook!(fn getrandom(bytes: *mut u8, len: usize, flags: c_uint) -> isize, |turn, real| {
    if len > 0 {
        bytes.write_bytes(0, len);
        turn.threads().random.fill_bytes(slice::from_raw_parts_mut(bytes, len));
    }
    len as isize
});

hook!(fn pthread_create(id: *mut pthread_t, attributes: *const pthread_attr_t, start: Start, argument: *mut c_void) -> c_int, |turn, real| {
    extern "C" fn start_in_turn(launch: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box from below, and no other thread is given it.
        let (number, start, argument) = *unsafe { Box::from_raw(launch.cast::<(usize, Start, *mut c_void)>()) };
        threads::live(number, || start(argument))
    }
    turn.threads().add(|number| {
        assert_eq!(real(id, attributes, start_in_turn, Box::into_raw(Box::new((number, start, argument))).cast()), 0);
        *id
    });
    0
});

hook!(fn pthread_join(id: pthread_t, outcome: *mut *mut c_void) -> c_int, |turn, real| {
    if turn.threads().is_alive(id) {
        turn.wait(Cause::EndOf(id), None);
    }
    real(id, outcome)
});

/// For this thread and those that it starts. It only saves time, so a refusal does not matter.
pub fn forbid_preemption_on_waking() {
    // SAFETY: all zeros is a valid `sched_param`, and it outlives the call.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &mem::zeroed()) };
}
