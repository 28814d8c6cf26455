//! Who has each file open, and whether through the page cache.
//!
//! The page cache hides readers from us, so media is read directly; and a plain writer, or a reader of a huge file, gains
//! nothing from it but a copy.
//! A direct write does not reliably invalidate pages that another handle is reading at that moment, so a file never has a
//! direct writer and a cached handle at once. A direct handle still fills the cache for a mapping and, on some kernels,
//! for `sendfile`, so such reads are noted.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use fuser::{FopenFlags, OpenAccMode};
use tactfs_layout::units::Ino;

use super::pages::Pages;
use crate::caller::Caller;
use crate::error::{Error, Result};
use crate::read::{Handle, Opened};

/// Past this many, files are no longer told apart, and each loses its cached pages once.
const MAX_TRACKED_CACHES: usize = 100_000;
const DIRECT_BYTES: u64 = 256 << 20;
const MAX_ANCESTORS: usize = 16;

struct Opener {
    handle: Handle,
    thread: u32,
    /// Looked up only for media, since it takes as long as the rest of an open.
    process: Option<u32>,
    direct: bool,
    access: OpenAccMode,
    has_filled_cache: bool,
    /// Why pages of the file were lost, until `fsync` has said so.
    loss: Option<Error>,
}

impl Opener {
    fn writes_directly(&self) -> bool {
        self.direct && self.access != OpenAccMode::O_RDONLY
    }

    fn can_store(&self) -> bool {
        self.access == OpenAccMode::O_RDWR
    }
}

#[derive(Default)]
struct OpenFile {
    openers: Vec<Opener>,
    pages: Pages,
}

impl OpenFile {
    fn has(&self, test: impl Fn(&Opener) -> bool) -> bool {
        self.openers.iter().any(test)
    }

    /// Returns whether that has exposed it.
    fn handle_pages_cached(&mut self) -> bool {
        self.has(Opener::can_store) && self.pages.expose()
    }
}

/// What is new with a read into the page cache.
#[derive(Default)]
pub(super) struct CacheFill {
    pub is_first_of_handle: bool,
    pub exposes_file: bool,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    /// Whether the kernel allows shared mappings of a file that is read directly.
    pub direct_allowed: bool,
    files: HashMap<Ino, OpenFile>,
    /// Files whose cached pages are known to be current.
    cached: HashSet<Ino>,
    /// Files that have lost pages, of which nobody has been told.
    losses: HashMap<Ino, Error>,
    is_stopping: bool,
}

impl OpenFiles {
    /// Also returns whether that has exposed the file.
    pub fn add(
        &mut self,
        opened: Opened,
        access: OpenAccMode,
        thread: u32,
        process: Option<u32>,
    ) -> (FopenFlags, bool) {
        let Opened { handle, is_timed, size } = opened;
        let file = self.files.entry(handle.ino).or_default();
        let (writes, is_alone) = (access != OpenAccMode::O_RDONLY, file.openers.is_empty());
        let has_direct_writer = file.has(Opener::writes_directly);
        // A direct read would wait for a mapping's pages to be written.
        let is_media = (is_timed || (!writes && size >= DIRECT_BYTES)) && file.pages.write_backs().is_none();
        let prefers_direct = has_direct_writer || is_media || access == OpenAccMode::O_WRONLY;
        let direct = self.direct_allowed && prefers_direct && !(writes && file.has(|opener| !opener.direct));
        let opener = Opener { handle, thread, process, direct, access, has_filled_cache: false, loss: None };

        if self.cached.len() >= MAX_TRACKED_CACHES {
            self.cached.clear();
        }
        if opener.writes_directly() {
            self.cached.remove(&handle.ino);
        }
        // Emptying the cache waits for whatever other handles are doing with it. Otherwise it is done for a direct handle,
        // whose `sendfile` would be hidden by it, and for one that could map the file, so that it starts unexposed.
        let keeps_cache = !is_alone || (!direct && !self.cached.insert(handle.ino) && !opener.can_store());
        let exposes = opener.can_store() && !file.has(Opener::can_store) && keeps_cache && size > 0;
        file.openers.push(opener);
        let mut flags = FopenFlags::FOPEN_NOFLUSH;
        flags.set(FopenFlags::FOPEN_DIRECT_IO, direct);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_cache);
        (flags, exposes && file.pages.expose())
    }

    pub fn remove(&mut self, handle: Handle) {
        let Some(file) = self.files.get_mut(&handle.ino) else { return };
        file.openers.retain(|opener| opener.handle != handle);
        if file.openers.is_empty() {
            self.files.remove(&handle.ino);
        } else if !file.has(Opener::can_store) {
            file.pages.handle_last_mapper_gone();
        }
    }

    pub fn pages(&mut self, ino: Ino) -> Option<&mut Pages> {
        self.files.get_mut(&ino).map(|file| &mut file.pages)
    }

    pub fn exposed(&self) -> Vec<Ino> {
        self.files.iter().filter(|(_, file)| file.pages.is_exposed()).map(|(&ino, _)| ino).collect()
    }

    /// The threads that opened the file in a way that lets a mapping change it.
    pub fn possible_mappers(&self, ino: Ino) -> Vec<u32> {
        let mappers = self.openers(ino).filter(|opener| opener.can_store());
        let mut threads = Vec::from_iter(mappers.map(|opener| opener.process.unwrap_or(opener.thread)));
        threads.sort_unstable();
        threads.dedup();
        threads
    }

    /// From now on no page comes in that a store could change.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    pub fn handle_cache_fill(&mut self, handle: Handle, range: Range<u64>) -> Result<CacheFill> {
        let Some(file) = self.files.get_mut(&handle.ino) else { return Ok(CacheFill::default()) };
        if self.is_stopping && file.has(Opener::can_store) {
            return Err(Error::Closed);
        }
        if file.has(Opener::writes_directly) {
            file.pages.handle_read_beside_writer(range);
        }
        let opener = file.openers.iter_mut().find(|opener| opener.handle == handle);
        let is_first_of_handle = opener.is_some_and(|opener| !std::mem::replace(&mut opener.has_filled_cache, true));
        Ok(CacheFill { is_first_of_handle, exposes_file: file.handle_pages_cached() })
    }

    /// For a write that leaves whole pages in the cache.
    pub fn handle_cached_write(&mut self, ino: Ino) {
        self.files.get_mut(&ino).map(OpenFile::handle_pages_cached);
    }

    pub fn handle_loss(&mut self, ino: Ino, error: &Error) {
        let openers = self.files.get_mut(&ino).into_iter().flat_map(|file| &mut file.openers);
        openers.for_each(|opener| opener.loss = Some(error.clone()));
        self.losses.insert(ino, error.clone());
    }

    /// As the kernel does, tells each handle that was open at the time once, and a later one if nobody has been told.
    pub fn take_loss(&mut self, handle: Handle) -> Option<Error> {
        let mut openers = self.files.get_mut(&handle.ino).into_iter().flat_map(|file| &mut file.openers);
        let own = openers.find(|opener| opener.handle == handle).and_then(|opener| opener.loss.take());
        own.or(self.losses.remove(&handle.ino))
    }

    pub fn take_losses(&mut self) -> HashMap<Ino, Error> {
        std::mem::take(&mut self.losses)
    }

    fn openers(&self, ino: Ino) -> impl Iterator<Item = &Opener> {
        self.files.get(&ino).into_iter().flat_map(|file| &file.openers)
    }

    /// The handles on a file that a thread's process opened, or else that it inherited.
    pub fn handles_of(&self, ino: Ino, thread: u32) -> Vec<Handle> {
        let opened_by = |caller: &Caller| -> Vec<Handle> {
            let own = self
                .openers(ino)
                .filter(|opener| opener.process == caller.process() || caller.has_thread(opener.thread));
            own.map(|opener| opener.handle).collect()
        };
        let Some(caller) = Caller::new(thread) else { return Vec::new() };
        let own = opened_by(&caller);
        if !own.is_empty() || !caller.has_descriptor_for(ino) {
            return own;
        }
        let ancestors = std::iter::successors(caller.parent(), Caller::parent).take(MAX_ANCESTORS);
        ancestors.map(|ancestor| opened_by(&ancestor)).find(|handles| !handles.is_empty()).unwrap_or_default()
    }
}
