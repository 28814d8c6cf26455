//! Waiting for data to reach the disks and for commits, and the thread that makes those.

use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::units::{BLOCK, Ino};

use super::shared::Engine;
use super::state::State;
use crate::error::{Error, Result};
use crate::inodes::Node;
use crate::step::{Event, Step, Stop, until};
use crate::volume::IS_COMMITTING;
use crate::write::JobId;

/// The kernel may let go of an unlinked file only while the first attempt is under way.
const RECOVERY_ATTEMPTS: usize = 4;
/// On a busy machine, its news of that may come this long after the next write.
const RELEASE_S: f64 = 0.5;

impl Engine {
    /// Makes a file or directory durable. It does not wait for other files' data.
    pub async fn fsync(&self, ino: Ino) -> Result<()> {
        if self.lock().ledger.is_read_only() || self.log_intent(ino).await? {
            return Ok(());
        }
        self.write_back(ino).await?;
        let number = self.lock().inodes.peek(ino).map_or(0, Node::changed_in);
        self.step(|state| state.ledger.await_commit(number)).await
    }

    /// Returns whether the intent log has made the file durable.
    async fn log_intent(&self, ino: Ino) -> Result<bool> {
        let started = self.step(|state| {
            let (write_back, mut storage) = state.writing();
            storage.inodes.resident_file(ino).map_or(Ok(None), |file| write_back.intents().start(&mut storage, file))
        });
        let Some(receipt) = started.await? else { return Ok(false) };
        self.step(|State { write_back, ledger, .. }| write_back.intents().await_records(ledger, receipt)).await
    }

    /// Makes everything durable, and finishes deleting what has been unlinked.
    pub async fn sync(&self) -> Result<()> {
        if self.lock().ledger.is_read_only() {
            return Ok(());
        }
        // Data that is stranded may find room once the deletions are committed.
        match self.flush().await {
            Err(Error::NoSpace) => self.flush().await,
            outcome => outcome,
        }
    }

    /// One file that cannot be written does not keep the rest from being committed.
    async fn flush(&self) -> Result<()> {
        let started = self.step(|state| {
            let (write_back, mut storage) = state.writing();
            Ok((write_back.start_all(&mut storage)?, write_back.jobs().latest(), storage.space.loans()))
        });
        let ((files, last, loans), mut written) = (started.await?, Ok(()));
        for ino in files {
            written = written.and(self.await_jobs(ino, last).await);
        }
        self.await_deletions().await?;
        self.commit().await?;
        let mut state = self.lock();
        written.inspect(|()| state.space.repay(loans)).and(state.ledger.check_writable())
    }

    async fn await_deletions(&self) -> Result<()> {
        self.step(|state| {
            state.ledger.check_writable()?;
            until(state.inodes.marks().deletable().is_empty(), Event::Orphans)
        })
        .await
    }

    async fn await_releases(&self) -> Result<()> {
        let give_up_s = self.0.clock.now_s() + RELEASE_S;
        self.step(|State { namespace, inodes, .. }| {
            until(!namespace.expects_release(inodes) || self.0.clock.now_s() > give_up_s, Event::Tick)?;
            namespace.stop_expecting_releases();
            Ok(())
        })
        .await
    }

    /// Commits the deletions so far, if there are any, and then until the store has given back the pages that they freed.
    pub(super) async fn finish_deleting(&self) -> Result<()> {
        self.await_deletions().await?;
        let last = self.lock().ledger.last_deletion();
        self.step(|state| state.ledger.await_commit(last)).await?;
        for _ in 0..RECOVERY_ATTEMPTS {
            if !self.0.store.has_pages_to_rewrite() {
                break;
            }
            self.lock().ledger.commit_soon();
            self.commit().await?;
        }
        Ok(())
    }

    /// Returns once the file's data as of now is on the disks, so that the next commit includes it.
    pub(super) async fn write_back(&self, ino: Ino) -> Result<()> {
        let last = self.step(|state| {
            let (write_back, mut storage) = state.writing();
            Ok(write_back.start_file(&mut storage, ino)?)
        });
        self.await_jobs(ino, last.await?).await
    }

    /// Writes back a file that has so much dirty data that a commit should not be made to wait for it.
    pub(super) async fn write_back_if_slow(&self, ino: Ino) -> Result<()> {
        let dirty_blocks = self.lock().inodes.peek_file(ino).map_or(0, |file| file.content.dirty_blocks());
        if dirty_blocks * BLOCK > SMALL_FILE_BYTES { self.write_back(ino).await } else { Ok(()) }
    }

    pub(super) async fn await_jobs(&self, ino: Ino, last: JobId) -> Result<()> {
        self.step(|state| state.write_back.jobs().await_until(&state.ledger, ino, last)).await
    }

    /// Returns once all changes made before the call are durable.
    pub(super) async fn commit(&self) -> Result<()> {
        let number = self.lock().ledger.latest();
        self.step(|state| state.ledger.await_commit(number)).await
    }

    /// Runs a step that needs space. If there is none, finishes whatever is about to free some and tries again.
    pub(super) async fn step_with_space<T>(&self, mut step: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let mut shortage = None;
        self.step_in_spare_space(|state| {
            step(state).inspect_err(|stop| {
                if matches!(stop, Stop::Flush | Stop::Fail(Error::NoSpace)) {
                    shortage.get_or_insert_with(|| state.space.note_shortage());
                }
            })
        })
        .await
    }

    /// The same for background work, which gives way to those.
    pub(super) async fn step_in_spare_space<T>(&self, mut step: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let mut attempts = 0;
        loop {
            let outcome = self.step(|state| match step(state) {
                Err(Stop::Flush) => Ok(None),
                outcome => outcome.map(Some),
            });
            match outcome.await {
                Ok(Some(value)) => return Ok(value),
                Ok(None) => self.sync().await?,
                Err(Error::NoSpace) if attempts == 0 || (attempts < RECOVERY_ATTEMPTS && self.lock().is_freeing()) => {
                    attempts += 1;
                    self.await_releases().await?;
                    self.sync().await?;
                    self.finish_deleting().await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn run_committer(&self) {
        IS_COMMITTING.set(true);
        let disks = self.lock().members.disks();
        while let Ok(batch) = pollster::block_on(self.step(|state| state.seal_batch(self.0.clock.now_s()))) {
            let result = self.0.store.commit(batch, &mut |purpose, pages| {
                let mut state = self.lock();
                let mut needs = disks.needs();
                state.notice_failures();
                let mirrors = state.space.allocate_metadata(purpose, pages)?;
                needs.note_mirrors(mirrors.iter().filter_map(|blocks| Some(blocks.first()?.disk)).collect());
                Ok(mirrors)
            });
            disks.handle_committed();
            let mut state = self.lock();
            match result {
                Ok(released) => {
                    state.members.handle_freed(&released.data);
                    state.space.release(released);
                    state.ledger.handle_committed();
                }
                Err(error) => state.ledger.halt(&error),
            }
        }
    }
}
