//! A disk's worker: the only code that touches the device while a pool is mounted. It tells a bad sector from a disk in
//! trouble, and mends a disk that answers again: it checks that it is the same, and writes again what was not flushed.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use crossbeam::channel::Sender;
use parking_lot::MutexGuard;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::device::Device;
use tactfs_layout::units::BLOCK;
use tactfs_qos::request::{Operation, Request};
use tactfs_qos::scheduler::{Poll, Transfer};

use super::bad_sectors::is_one_chunk;
use super::likeness::{Likeness, Recognised};
use super::link::{Attached, Link};
use super::queue::{Outcome, Work, Written};

/// A drive that fails a read sooner has not tried hard, so asking again is cheap.
const QUICK_S: f64 = 1.0;
const QUICK_TRIES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(10);
/// A request that took this long may have ended with a reset.
const RESET_S: f64 = 10.0;
/// A wait that rounds to nothing would spin with the lock held.
const SHORTEST_WAIT: Duration = Duration::from_micros(1);
/// How often a worker that was started for a deep queue looks whether it is still needed.
const HELPER_PATIENCE: Duration = Duration::from_secs(1);
const MAX_SLOW_REPLAYS: usize = 3;

type Guard<'a> = MutexGuard<'a, Option<Attached>>;

/// Why a disk could not be mended.
#[derive(Default)]
struct Unmended {
    cause: Option<String>,
    is_readable: bool,
}

pub(super) struct Worker {
    pub link: Arc<Link>,
    pub number: usize,
    /// Its channel disconnects when the last worker has ended.
    pub alive: Sender<()>,
}

fn read(device: &dyn Device, offset: u64, bytes: u64) -> io::Result<Buffer> {
    let mut buffer = Buffer::for_overwrite(bytes);
    device.read_at(offset, &mut buffer).map(|()| buffer)
}

fn write(device: &dyn Device, offset: u64, data: &[Slice]) -> io::Result<()> {
    device.write_at(offset, &Vec::from_iter(data.iter().map(|slice| IoSlice::new(slice.padded()))))
}

/// What Linux's block layer calls a medium error and a protection error.
fn is_medium_error(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENODATA | libc::EILSEQ))
}

/// Part of an image can be out of reach while the rest answers, and is then not lost.
fn is_network_error(error: &io::Error) -> bool {
    use libc::{
        EAGAIN, ECONNABORTED, ECONNREFUSED, ECONNRESET, EHOSTUNREACH, ENETDOWN, ENETUNREACH, ENOLINK, ENOTCONN, EPIPE,
        ESHUTDOWN, ETIMEDOUT,
    };
    let codes = [
        EAGAIN,
        ECONNABORTED,
        ECONNREFUSED,
        ECONNRESET,
        EHOSTUNREACH,
        ENETDOWN,
        ENETUNREACH,
        ENOLINK,
        ENOTCONN,
        EPIPE,
        ESHUTDOWN,
        ETIMEDOUT,
    ];
    // rbd-fuse turns every error into a short read.
    error.kind() == io::ErrorKind::UnexpectedEof || error.raw_os_error().is_some_and(|code| codes.contains(&code))
}

impl Worker {
    pub fn start(self) -> io::Result<()> {
        thread::Builder::new().name("disk".into()).spawn(move || self.run()).map(drop)
    }

    fn run(&self) {
        let link = &*self.link;
        let mut guard = link.state.lock();
        while let Some(state) = &mut *guard {
            let now_s = link.clock.now_s();
            let is_due = state.health.needs_mending(link.uptime.now_s())
                || (state.queue.needs_replay() && !state.health.has_outage());
            let poll = match state.device.clone() {
                Some(named) if is_due && !state.is_in_use() => {
                    self.mend(&mut guard, named);
                    continue;
                }
                Some(_) if state.discards.holds_up_a_write() => Poll::Idle,
                Some(named) if state.may_discard() && state.discards.is_due(link.uptime.now_s()) => {
                    self.discard(&mut guard, named);
                    continue;
                }
                Some(_) if !is_due && state.health.is_readable() => state.queue.scheduler.poll(now_s),
                _ => Poll::Idle,
            };
            match poll {
                Poll::Idle => {
                    if state.queue.is_drive_idle() {
                        link.busy.lock().switch_to(None, now_s);
                    }
                    if !state.helpers.contains(&self.number) {
                        link.has_work.wait(&mut guard);
                    } else if state.queue.scheduler.is_reordering() {
                        link.has_work.wait_for(&mut guard, HELPER_PATIENCE);
                    } else {
                        state.helpers.remove(&self.number);
                        return;
                    }
                }
                Poll::WakeAt(wake_s) => {
                    _ = link.has_work.wait_for(&mut guard, Duration::from_secs_f64(wake_s - now_s).max(SHORTEST_WAIT))
                }
                Poll::Serve(transfer) => self.serve(&mut guard, now_s, transfer),
            }
        }
    }

    fn with_state<T>(&self, action: impl FnOnce(&mut Attached, f64) -> T) -> Option<T> {
        self.link.state.lock().as_mut().map(|state| action(state, self.link.uptime.now_s()))
    }

    /// For between two calls to the drive, the first of which has succeeded.
    fn note_answer(&self) {
        self.with_state(|state, now_s| {
            state.health.handle_answer(now_s);
            state.begin_call(self.number, now_s);
        });
    }

    /// Makes a call to the drive, and also returns how long that took.
    fn call<T>(&self, call: impl FnOnce() -> io::Result<T>) -> (io::Result<T>, f64) {
        let began_s = self.link.clock.now_s();
        let result = call();
        let took_s = self.link.clock.now_s() - began_s;
        if result.is_err() || took_s > RESET_S {
            self.link.count_fault();
        }
        (result, took_s)
    }

    fn serve(&self, guard: &mut Guard<'_>, now_s: f64, mut transfer: Transfer<Work>) {
        let (link, request) = (&*self.link, transfer.request);
        let Some(state) = &mut **guard else { return };
        let (data, is_data) = state.queue.begin(self.number, now_s, &mut transfer);
        let bytes = request.offset..request.offset + request.bytes;
        if request.operation == Operation::Write {
            state.likeness.handle_write(request.offset, request.bytes, &data, is_data);
            state.bad_sectors.handle_write(&bytes);
        }
        link.busy.lock().switch_to(Some(request.class), now_s);
        if state.queue.scheduler.has_work() {
            link.has_work.notify_one();
        }
        let refusal = match request.operation {
            Operation::Read => state.bad_sectors.refusal(link.uptime.now_s(), &bytes).map(Outcome::BadSector),
            _ => state.health.has_outage().then(|| Outcome::Postponed(String::new())),
        };
        let outcome = match (refusal, state.device.clone()) {
            (None, Some(NamedDevice { device, .. })) => {
                state.begin_call(self.number, link.uptime.now_s());
                if let Some(number) = state.take_vacancy()
                    && (Self { link: self.link.clone(), number, alive: self.alive.clone() }).start().is_err()
                {
                    state.helpers.remove(&number);
                }
                MutexGuard::unlocked(guard, move || self.perform(&*device, &request, data))
            }
            (refusal, _) => refusal.unwrap_or(Outcome::Postponed(String::new())),
        };
        let (Some(state), now_s) = (&mut **guard, link.clock.now_s()) else { return };
        state.end_call(self.number);
        // The request that met the pause may be about to end too, and this one must not count for more.
        if state.silence(link.uptime.now_s()).for_s > RESET_S {
            link.count_fault();
        }
        if matches!(outcome, Outcome::Done(_)) {
            state.health.handle_answer(link.uptime.now_s());
        }
        state.handle_faults(link.faults.load(Ordering::SeqCst));
        state.queue.scheduler.handle_completion(now_s, transfer.receipt);
        let flushed = state.queue.end(self.number, now_s, outcome);
        state.handle_flushed(&flushed);
    }

    /// A failure costs only space, and a disk that is in trouble shows that with its next request.
    fn discard(&self, guard: &mut Guard<'_>, named: NamedDevice) {
        let (Some(state), now_s) = (&mut **guard, self.link.uptime.now_s()) else { return };
        let Some(blocks) = state.discards.begin(now_s) else { return };
        let (offset, bytes) = (blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK);
        state.likeness.handle_write(offset, bytes, &[], true);
        state.begin_call(self.number, now_s);
        let (result, took_s) = MutexGuard::unlocked(guard, move || self.call(|| named.device.discard(offset, bytes)));
        let Some(state) = &mut **guard else { return };
        state.end_call(self.number);
        if result.is_ok() {
            state.health.handle_answer(self.link.uptime.now_s());
            self.link.counters.discarded_bytes.fetch_add(bytes, Ordering::Relaxed);
        }
        state.discards.end(took_s, !result.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported));
    }

    fn perform(&self, device: &dyn Device, request: &Request, data: Vec<Slice>) -> Outcome {
        let ((result, _), verb) = match request.operation {
            Operation::Read => return self.perform_read(device, request),
            Operation::Write => (self.call(|| write(device, request.offset, &data)), "writing"),
            Operation::Flush => (self.call(|| device.flush()), "flushing"),
        };
        let Err(error) = result else {
            self.link.counters.written_bytes.fetch_add(request.bytes, Ordering::Relaxed);
            return Outcome::Done(None);
        };
        self.link.counters.errors.fetch_add(1, Ordering::Relaxed);
        self.begin_outage(device, format!("{verb} failed: {error}"), &error)
    }

    fn begin_outage(&self, device: &dyn Device, cause: String, error: &io::Error) -> Outcome {
        // An image that has been cut short does not grow back by itself, but an export has no size while its server is away.
        let is_final = error.kind() == io::ErrorKind::UnexpectedEof && !device.shape().is_remote;
        self.with_state(|state, now_s| state.health.handle_error(now_s, cause.clone(), is_final));
        Outcome::Postponed(cause)
    }

    /// A sector is bad only if reading it fails more than once, and the disk answers after each time. A long read that
    /// fails slowly is not tried again here, since its reader will try it in parts.
    fn perform_read(&self, device: &dyn Device, request: &Request) -> Outcome {
        let (bytes, counters) = (request.offset..request.offset + request.bytes, &self.link.counters);
        let mut tries = 0;
        loop {
            tries += 1;
            let (error, took_s) = match self.call(|| read(device, request.offset, request.bytes)) {
                (Ok(buffer), _) => {
                    counters.read_bytes.fetch_add(request.bytes, Ordering::Relaxed);
                    return Outcome::Done(Some(buffer));
                }
                (Err(error), took_s) => (error, took_s),
            };
            counters.errors.fetch_add(u64::from(tries == 1), Ordering::Relaxed);
            let cause = format!("reading failed: {error}");
            if device.shape().is_remote && is_network_error(&error) {
                self.with_state(|state, _| state.unreached_offset = Some(request.offset));
                return self.begin_outage(device, cause, &error);
            }
            let known = self.with_state(|state, now_s| {
                state.begin_call(self.number, now_s);
                (state.sound_offset, state.bad_sectors.suspects(now_s, &bytes))
            });
            let (sound_offset, was_suspected) = known.unwrap_or_default();
            if let (Err(error), _) = self.call(|| read(device, sound_offset, BLOCK)) {
                return self.begin_outage(device, cause, &error);
            }
            self.note_answer();
            let is_sure = match took_s < QUICK_S {
                true => tries >= QUICK_TRIES,
                false => tries > 1 || was_suspected || !is_one_chunk(&bytes),
            };
            if is_sure || is_medium_error(&error) {
                self.with_state(|state, now_s| state.bad_sectors.handle_failure(now_s, bytes, took_s, cause.clone()));
                return Outcome::BadSector(cause);
            }
            thread::sleep(RETRY_PAUSE * tries);
        }
    }

    /// No other worker has the device, and none takes it meanwhile.
    fn mend(&self, guard: &mut Guard<'_>, named: NamedDevice) {
        let link = &*self.link;
        let Some(state) = &mut **guard else { return };
        let (was_online, journal) = (state.health.is_online(), state.queue.journal().to_vec());
        // After a mere pause or a bad sector it cannot be another disk.
        let is_doubted = (state.health.has_outage() || !was_online) && state.likeness.is_known();
        let (likeness, needs_replay) = (is_doubted.then(|| state.likeness.clone()), state.queue.needs_replay());
        state.begin_call(self.number, link.uptime.now_s());
        let mended = MutexGuard::unlocked(guard, move || {
            let recognised = self.recognise(&named, likeness)?;
            if needs_replay {
                self.replay(&*named.device, &journal)?;
            }
            Ok(recognised)
        });
        let (Some(state), now_s) = (&mut **guard, link.uptime.now_s()) else { return };
        state.end_call(self.number);
        match mended {
            Err(Unmended { cause, is_readable }) => state.health.handle_unmended(now_s, cause, is_readable),
            // It has gone again or been put out meanwhile, so what was found no longer holds.
            Ok(_) if state.device.is_none() || state.health.is_online() != was_online => {}
            Ok(recognised) if recognised.is_none() && !was_online => state.health.handle_unmended(now_s, None, true),
            Ok(recognised) => {
                state.handle_faults(link.faults.load(Ordering::SeqCst));
                if needs_replay {
                    let flushed = state.queue.handle_replayed();
                    state.handle_flushed(&flushed);
                }
                state.health.handle_mended(now_s, recognised);
            }
        }
        link.has_work.notify_all();
    }

    fn recognise(&self, named: &NamedDevice, likeness: Option<Likeness>) -> Result<Option<Recognised>, Unmended> {
        let blocks = named.device.size_bytes() / BLOCK;
        let mut offsets = [0, blocks / 2, blocks.saturating_sub(1)].map(|block| block * BLOCK).into_iter();
        let sound_offset = offsets.find(|&offset| read(&*named.device, offset, BLOCK).is_ok());
        let sound_offset = sound_offset.ok_or_else(Unmended::default)?;
        if let Some(offset) = self.with_state(|state, _| state.unreached_offset).flatten()
            && read(&*named.device, offset, BLOCK).is_err_and(|error| is_network_error(&error))
        {
            return Err(Unmended::default());
        }
        self.with_state(|state, _| (state.sound_offset, state.unreached_offset) = (sound_offset, None));
        self.note_answer();
        let recognised = likeness.map(|likeness| likeness.check(named)).transpose();
        recognised.map_err(|cause| Unmended { cause: Some(cause), is_readable: false })
    }

    /// A disk that is always slow is believed in the end.
    fn replay(&self, device: &dyn Device, journal: &[Written]) -> Result<(), Unmended> {
        let failed = |_| Unmended { cause: None, is_readable: true };
        for _ in 0..MAX_SLOW_REPLAYS {
            let faults = self.link.faults.load(Ordering::SeqCst);
            for written in journal {
                if self.with_state(|state, _| state.health.is_online()) != Some(true) {
                    return Ok(());
                }
                self.call(|| write(device, written.offset, &written.data)).0.map_err(failed)?;
                self.note_answer();
            }
            self.call(|| device.flush()).0.map_err(failed)?;
            if self.link.faults.load(Ordering::SeqCst) == faults {
                break;
            }
        }
        Ok(())
    }
}
