//! A disk that is used only while the lease on it holds, and the thread that renews that.
//!
//! Renewals pass no scheduler, since they must go on while the disk has nothing else to do or is out.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::claim::{claim, watch};
use super::mark::{BEAT, CLAIM, Found, Mark};
use super::tenure::{BEAT_INTERVAL, MARGIN, Role, TERM, Tenure};
use crate::device::{Device, Shape};
use crate::named_device::NamedDevice;

/// How long letting go of a disk that works waits for the lease to be released.
const FAREWELL: Duration = Duration::from_secs(5);

/// By two clocks, since the one stands still while the machine is suspended, and the other can be set back.
#[derive(Clone, Copy)]
struct Moment(Instant, SystemTime);

impl Moment {
    fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn is_within(self, time: Duration) -> bool {
        self.0.elapsed() < time && self.1.elapsed().is_ok_and(|elapsed| elapsed < time)
    }
}

struct Renewal {
    has_claimed: bool,
    beats: u64,
}

struct Shared {
    named: NamedDevice,
    lease: Arc<Tenure>,
    /// Held throughout one.
    renewal: Mutex<Renewal>,
    /// When the last renewal that succeeded began.
    renewed: Mutex<Option<Moment>>,
    /// The same for a look at the claim alone, which is enough for reading.
    checked: Mutex<Option<Moment>>,
    /// When a request last failed.
    failed: Mutex<Option<Moment>>,
    /// The claim and the beat that a reader found first.
    first_seen: Mutex<Option<[Found; 2]>>,
}

pub(super) struct Guard {
    shared: Arc<Shared>,
    /// Dropping it ends the thread, which then drops its end of the other.
    stop: Option<Sender<()>>,
    stopped: Mutex<Receiver<()>>,
}

fn is_recent(moment: &Mutex<Option<Moment>>, time: Duration) -> bool {
    moment.lock().is_some_and(|moment| moment.is_within(time))
}

impl Shared {
    fn device(&self) -> &dyn Device {
        &*self.named.device
    }

    fn lose_to(&self, found: &Found) -> io::Error {
        let path = &self.named.path;
        self.lease.lose(match (found.mark(), self.lease.role) {
            (Some(Mark { holder, .. }), Role::Writer) => format!("the pool has been taken over by {holder}"),
            (Some(Mark { holder, .. }), Role::Reader) => format!("the pool is now being written by {holder}"),
            (None, _) => format!("the mark of who holds {path:?} has been overwritten, perhaps by another host"),
        })
    }

    fn check_claim(&self) -> io::Result<()> {
        let (began, found) = (Moment::now(), Found::read(self.device(), CLAIM)?);
        if self.lease.role == Role::Reader {
            let now = [found, Found::read(self.device(), BEAT)?];
            let first = self.first_seen.lock().get_or_insert_with(|| now.clone()).clone();
            now.iter()
                .zip(first)
                .find(|(now, first)| *now != first)
                .map_or(Ok(()), |(now, _)| Err(self.lose_to(now)))?;
        } else if found.mark().is_none_or(|claim| claim.token != self.lease.own.token) {
            return Err(self.lose_to(&found));
        }
        *self.checked.lock() = Some(began);
        Ok(())
    }

    /// For a disk that was not there when the lease was taken, or has been opened anew.
    fn claim_late(&self) -> io::Result<()> {
        let (own, found) = (&self.lease.own, Found::read(self.device(), CLAIM)?);
        match found.mark() {
            Some(other) if other.token == own.token => return Ok(()),
            Some(other) if other.epoch >= own.epoch => return Err(self.lose_to(&found)),
            _ => {}
        }
        let stillness = watch(std::slice::from_ref(&self.named), &own.holder).map_err(io::Error::other)?;
        if claim(&self.named, own, stillness.of(&self.named)).map_err(io::Error::other)? {
            std::thread::sleep(TERM + MARGIN);
        }
        Ok(())
    }

    /// Unless the last renewal began within `age`.
    fn renew(&self, age: Duration) -> io::Result<()> {
        let mut renewal = self.renewal.lock();
        self.lease.check()?;
        if is_recent(&self.renewed, age) {
            return Ok(());
        } else if self.lease.role == Role::Reader {
            return self.check_claim();
        } else if !renewal.has_claimed {
            self.claim_late()?;
            renewal.has_claimed = true;
        } else if !is_recent(&self.renewed, TERM) {
            // After a pause not even the beat is written unasked.
            self.check_claim()?;
        }
        let began = Moment::now();
        renewal.beats += 1;
        Mark { count: renewal.beats, ..self.lease.own.clone() }.write(self.device(), BEAT)?;
        if renewal.beats == 1 {
            self.device().flush()?;
        }
        self.check_claim().map(|()| *self.renewed.lock() = Some(began))
    }

    fn noting_failure(&self, outcome: io::Result<()>) -> io::Result<()> {
        outcome.inspect_err(|_| *self.failed.lock() = Some(Moment::now()))
    }

    /// One that is in trouble may be let go only to be opened anew, and its pool is then still held.
    fn is_working(&self) -> bool {
        self.device().is_present() && !is_recent(&self.failed, TERM) && self.lease.loss().is_none()
    }

    fn release(&self) -> io::Result<()> {
        if self.lease.role == Role::Writer && self.is_working() && is_recent(&self.renewed, TERM) {
            Mark { is_released: true, ..self.lease.own.clone() }.write(self.device(), BEAT)?;
            self.device().flush()?;
        }
        Ok(())
    }
}

impl Guard {
    pub fn start(named: NamedDevice, lease: Arc<Tenure>, has_claimed: bool) -> io::Result<Self> {
        let (renewal, (renewed, checked, failed, first_seen)) =
            (Mutex::new(Renewal { has_claimed, beats: 0 }), Default::default());
        let shared = Arc::new(Shared { named, lease, renewal, renewed, checked, failed, first_seen });
        let ((stop, stopping), (running, stopped), own) = (mpsc::channel(), mpsc::channel::<()>(), shared.clone());
        std::thread::Builder::new().name("lease".into()).spawn(move || {
            // A failure shows in the next request, if that finds the lease run out.
            let mut wait = if has_claimed { BEAT_INTERVAL } else { Duration::ZERO };
            while stopping.recv_timeout(std::mem::replace(&mut wait, BEAT_INTERVAL)) == Err(RecvTimeoutError::Timeout) {
                _ = own.noting_failure(own.renew(Duration::ZERO));
            }
            _ = own.release();
            drop((own, running));
        })?;
        Ok(Self { shared, stop: Some(stop), stopped: Mutex::new(stopped) })
    }

    /// Returns once the lease holds.
    pub fn hold(&self) -> io::Result<()> {
        let Shared { lease, renewed, .. } = &*self.shared;
        lease.check()?;
        match lease.role {
            Role::Reader => self.shared.check_claim(),
            Role::Writer => {
                // A renewal may itself be held up for longer than it lasts.
                while !is_recent(renewed, TERM) {
                    self.shared.renew(TERM)?;
                }
                Ok(())
            }
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let is_working = self.shared.is_working() && is_recent(&self.shared.checked, BEAT_INTERVAL * 2);
        self.stop = None;
        if is_working {
            _ = self.stopped.get_mut().recv_timeout(FAREWELL);
        }
    }
}

impl Device for Guard {
    fn size_bytes(&self) -> u64 {
        self.shared.device().size_bytes()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let shared = &*self.shared;
        shared.noting_failure(shared.device().read_at(offset, buffer))?;
        // Afterwards, so that what another host has written is never taken for damage.
        match shared.lease.check().map(|()| *shared.checked.lock())? {
            Some(checked) if checked.is_within(TERM) => Ok(()),
            Some(_) => shared.check_claim(),
            None => self.hold(),
        }
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.hold()?;
        self.shared.noting_failure(self.shared.device().write_at(offset, parts))
    }

    /// What was written counts as durable only if whoever comes next is sure to find it.
    fn flush(&self) -> io::Result<()> {
        self.shared.noting_failure(self.shared.device().flush())?;
        self.hold()
    }

    fn discard(&self, offset: u64, bytes: u64) -> io::Result<()> {
        self.hold()?;
        self.shared.device().discard(offset, bytes)
    }

    fn is_present(&self) -> bool {
        self.shared.device().is_present()
    }

    fn timeout(&self) -> Option<Duration> {
        self.shared.device().timeout()
    }

    fn shape(&self) -> Shape {
        self.shared.device().shape()
    }

    fn read_remainder(&self) -> io::Result<Vec<u8>> {
        self.shared.device().read_remainder()
    }

    fn write_remainder(&self, bytes: &[u8]) -> io::Result<()> {
        self.hold()?;
        self.shared.device().write_remainder(bytes)
    }
}
