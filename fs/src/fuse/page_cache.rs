//! Keeps the engine and the kernel's page cache in agreement, whatever programs do with shared mappings.
//!
//! Whoever asks for a file's times, blocks or holes, or for everything to be written, first waits for the pages that may
//! be dirty. Each such wait has a limit, because the disks may be slow, or the asker hold a lock that the way to the file needs.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::{Mutex, MutexGuard};
use tactfs_layout::units::{BLOCK, Ino};
use tactfs_qos::controller::Requester;

use super::flusher::{Action, Flusher, Job};
use super::open_files::OpenFiles;
use super::own_mount::{OwnMount, Whereabouts};
use super::pages::Pages;
use crate::caller::Caller;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::namespace::Attributes;
use crate::read::Handle;
use crate::write::{Seek, Write};

/// Every change comes through the kernel, so what it has cached stays true.
pub(super) const TTL: Duration = Duration::from_secs(24 * 3600);
/// For a question that has a safe answer without the pages.
const BRIEF_S: f64 = 1.0;
/// For a change that must come after the pages.
const PATIENT_S: f64 = 30.0;
const LAST_RESORT_S: f64 = 120.0;
/// A file may be renamed or closed while it is being looked for.
const ATTEMPTS: usize = 3;
const RETRY_S: f64 = 0.2;

pub(crate) struct PageCache {
    engine: Engine,
    files: Mutex<OpenFiles>,
    notifier: OnceLock<Notifier>,
    flusher: OnceLock<io::Result<Flusher>>,
    /// Whether the kernel calls a page written only once the daemon has answered.
    awaits_answers: AtomicBool,
    loss_since_syncfs: Mutex<Option<Error>>,
}

/// For the daemon. What waits here blocks, and must not be called from a tokio task.
impl PageCache {
    pub fn new(engine: Engine) -> Self {
        let (files, notifier, flusher, awaits_answers, loss_since_syncfs) = Default::default();
        Self { engine, files, notifier, flusher, awaits_answers, loss_since_syncfs }
    }

    pub fn handle_session(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    pub fn handle_mounted(&self, mount: OwnMount) {
        self.flusher.get_or_init(|| Flusher::start(mount));
    }

    /// Brings into the engine all that has been stored in mappings.
    pub fn collect(&self) -> Result<()> {
        pollster::block_on(self.flush_all(&[Action::Send, Action::Await]))
    }

    /// As [`collect`](Self::collect), and no store can follow: a program that tries gets `SIGBUS`.
    pub fn collect_for_good(&self) -> Result<()> {
        self.files().stop();
        pollster::block_on(self.flush_all(&[Action::Send, Action::Evict, Action::Await]))
    }

    /// Fails, once, if a file that still exists has lost pages and no program has been told.
    pub fn report_losses(&self) -> Result<()> {
        let mut losses = Vec::from_iter(self.files().take_losses());
        losses.retain(|&(ino, _)| pollster::block_on(self.has_name(ino)));
        let Some((ino, error)) = losses.first() else { return Ok(()) };
        let others = if losses.len() > 1 { " and other files" } else { "" };
        let name = pollster::block_on(self.name(*ino));
        Err(Error::Io(format!("changes made to {name}{others} through a mapping were lost: {error}; write them again")))
    }
}

/// For requests.
impl PageCache {
    pub(super) fn files(&self) -> MutexGuard<'_, OpenFiles> {
        self.files.lock()
    }

    pub(super) fn set_awaits_answers(&self, awaits_answers: bool) {
        self.awaits_answers.store(awaits_answers, Ordering::Relaxed);
    }

    pub(super) fn is_own_thread(&self, thread: u32) -> bool {
        self.flusher.get().is_some_and(|flusher| flusher.as_ref().is_ok_and(|flusher| flusher.has_thread(thread)))
    }

    pub(super) fn expire_attributes(&self, ino: Ino) {
        // A negative offset leaves the pages alone, so this takes no lock and cannot wait.
        _ = self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(ino.0), -1, 0));
    }

    /// How long the kernel may keep these.
    pub(super) fn ttl(&self, Attributes { ino, inode }: &Attributes) -> Duration {
        let is_sparse = inode.blocks < inode.size.div_ceil(BLOCK);
        self.files().pages(*ino).and_then(|pages| pages.attributes_hold_for(Instant::now(), is_sparse)).unwrap_or(TTL)
    }

    /// What `stat` is to tell `thread`.
    pub(super) async fn attributes(&self, ino: Ino, thread: u32) -> Result<Attributes> {
        let attributes = self.engine.attributes(ino).await?;
        if !self.ttl(&attributes).is_zero() || self.is_own_thread(thread) || Caller::is_opening(thread) {
            return Ok(attributes);
        }
        let is_flushed = self.flush(ino, Some(thread), Action::Send, BRIEF_S).await.is_ok();
        let mut attributes = self.engine.attributes(ino).await?;
        if !is_flushed {
            attributes.inode.blocks = attributes.inode.blocks.max(attributes.inode.size.div_ceil(BLOCK));
        }
        Ok(attributes)
    }

    pub(super) async fn seek(&self, ino: Ino, offset: u64, wanted: Seek, thread: u32) -> Result<u64> {
        if self.flush(ino, Some(thread), Action::Send, BRIEF_S).await.is_ok() {
            return self.engine.seek(ino, offset, wanted).await;
        }
        // Any hole may hold data, and to call a hole data is never wrong.
        let size = self.engine.attributes(ino).await?.inode.size;
        (offset < size).then_some(if wanted == Seek::Data { offset } else { size }).ok_or(Error::PastEnd)
    }

    /// Pages that came later would move the time on.
    pub(super) async fn prepare_to_set_time(&self, ino: Ino, thread: u32) {
        _ = self.flush(ino, Some(thread), Action::Send, PATIENT_S).await;
    }

    /// Must come before the engine reads the range.
    pub(super) fn handle_fill(&self, handle: Handle, range: Range<u64>) -> Result<()> {
        let fill = self.files().handle_cache_fill(handle, range)?;
        if fill.is_first_of_handle {
            self.engine.note_requester(handle, Requester::PageCache);
        }
        if fill.exposes_file {
            self.expire_attributes(handle.ino);
        }
        Ok(())
    }

    /// The kernel drops a range from its cache before a direct write, and only the latest kernels do so again after it.
    /// A read in between would leave the old bytes there.
    pub(super) async fn handle_direct_write(&self, ino: Ino, written: Range<u64>, thread: u32) {
        if self.files().pages(ino).is_some_and(|pages| pages.handle_direct_write(&written)) {
            _ = self.order(ino, vec![thread], Action::Evict, PATIENT_S).await;
        }
    }

    /// Takes a mapping's pages. The kernel would hand an error to the file's next direct reader, so it is kept for `fsync`.
    pub(super) async fn write_back(&self, handle: Handle, write: Write) {
        let write_backs = self.files().pages(handle.ino).map(Pages::handle_write_back).unwrap_or_default();
        let _under_way = write_backs.read().await;
        if let Err(error) = self.engine.write(handle, write, false).await {
            self.files().handle_loss(handle.ino, &error);
            let lost = Error::Io(format!("changes made through a mapping were lost: {error}"));
            self.engine.log_reply("write-back", handle.ino, &lost);
            *self.loss_since_syncfs.lock() = Some(error);
        }
    }

    pub(super) async fn syncfs(&self) -> Result<()> {
        let collected = self.flush_all(&[Action::Send, Action::Await]).await;
        self.engine.sync().await.and(collected)?;
        self.loss_since_syncfs.lock().take().map_or(Ok(()), Err)
    }
}

/// Flushing.
impl PageCache {
    async fn flush_all(&self, actions: &[Action]) -> Result<()> {
        let (exposed, mut outcome) = (self.files().exposed(), Ok(()));
        for ino in exposed {
            for &action in actions {
                if let Err(error) = self.insist(ino, action).await {
                    let name = self.name(ino).await;
                    outcome = Err(Error::Io(format!(
                        "{name} may have changes in a mapping that are not written ({error}); \
                         end the program that has it open"
                    )));
                    break;
                }
            }
        }
        outcome
    }

    async fn insist(&self, ino: Ino, action: Action) -> io::Result<()> {
        let mut attempts = 1;
        while self.has_name(ino).await {
            match self.flush(ino, None, action, LAST_RESORT_S).await {
                Err(error) if error.kind() != io::ErrorKind::TimedOut && attempts < ATTEMPTS => attempts += 1,
                outcome => return outcome,
            }
            self.engine.pause(RETRY_S).await;
        }
        Ok(())
    }

    /// Does nothing unless the file is exposed.
    async fn flush(&self, ino: Ino, asker: Option<u32>, action: Action, patience_s: f64) -> io::Result<()> {
        let is_redundant = action == Action::Await && self.awaits_answers.load(Ordering::Relaxed);
        if is_redundant || !self.files().pages(ino).is_some_and(|pages| pages.is_exposed()) {
            return Ok(());
        }
        let mut holders = self.files().possible_mappers(ino);
        let mut found_mapping = false;
        // The kernel's own file servers map nothing.
        if !holders.iter().copied().all(Caller::is_kernel_thread) {
            holders.extend(asker);
            found_mapping = self.order(ino, holders, action, patience_s).await?;
        }
        if let Some(pages) = self.files().pages(ino).filter(|_| action == Action::Send) {
            pages.handle_flushed(Instant::now(), found_mapping);
        }
        Ok(())
    }

    /// Returns whether a mapping was found.
    async fn order(&self, ino: Ino, holders: Vec<u32>, action: Action, patience_s: f64) -> io::Result<bool> {
        let flusher = self.flusher.get().ok_or(io::ErrorKind::NotConnected)?.as_ref();
        let flusher = flusher.map_err(|error| io::Error::other(format!("this needs Linux 5.9 or later: {error}")))?;
        let work = async {
            let path = self.engine.path_of(ino).await.ok();
            let file = Whereabouts { ino, path, holders, is_needed: patience_s >= LAST_RESORT_S };
            let looks_for_mapping = self.files().pages(ino).is_some_and(|pages| pages.is_near_trust());
            let kernel_awaits_answers = self.awaits_answers.load(Ordering::Relaxed);
            let job = Job { file, action, looks_for_mapping, kernel_awaits_answers };
            let found = flusher.order(job).await.map_err(io::Error::other)??;
            let write_backs = self.files().pages(ino).and_then(|pages| pages.write_backs());
            if let Some(write_backs) = write_backs {
                drop(write_backs.write().await);
            }
            Ok(found)
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.engine.pause(patience_s) => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    async fn has_name(&self, ino: Ino) -> bool {
        let attributes = self.engine.attributes(ino).await;
        attributes.map_or_else(|error| !matches!(error, Error::Stale | Error::NotFound), |found| found.inode.links > 0)
    }

    async fn name(&self, ino: Ino) -> String {
        let path = self.engine.path_of(ino).await;
        path.map_or(format!("inode {}", ino.0), |path| format!("{:?}", OsStr::from_bytes(&path)))
    }
}
