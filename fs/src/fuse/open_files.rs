//! Who has each file open, and whether through the page cache.
//!
//! The page cache hides readers from us, so media is read directly; and a plain writer, or a reader of a huge file, gains
//! nothing from it but a copy.
//! A direct write does not reliably invalidate pages that another handle is reading at that moment, so a file never has a
//! direct writer and a cached handle at once.

use std::collections::{HashMap, HashSet};

use fuser::{FopenFlags, OpenAccMode};
use tactfs_layout::units::Ino;

use crate::caller::Caller;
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
    writes: bool,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    /// Whether the kernel allows shared mappings of a file that is read directly.
    pub direct_allowed: bool,
    openers: HashMap<Ino, Vec<Opener>>,
    /// Files whose cached pages are known to be current.
    cached: HashSet<Ino>,
}

impl OpenFiles {
    pub fn add(&mut self, opened: Opened, access: OpenAccMode, thread: u32, process: Option<u32>) -> FopenFlags {
        let Opened { handle, is_timed, size } = opened;
        let openers = self.openers.entry(handle.ino).or_default();
        let writes = access != OpenAccMode::O_RDONLY;
        let has_direct_writer = openers.iter().any(|opener| opener.direct && opener.writes);
        let has_cached_handle = openers.iter().any(|opener| !opener.direct);
        let prefers_direct =
            has_direct_writer || is_timed || access == OpenAccMode::O_WRONLY || (!writes && size >= DIRECT_BYTES);
        let direct = self.direct_allowed && prefers_direct && !(writes && has_cached_handle);
        openers.push(Opener { handle, thread, process, direct, writes });

        let mut flags = FopenFlags::FOPEN_NOFLUSH;
        if direct {
            flags |= FopenFlags::FOPEN_DIRECT_IO;
            if writes {
                self.cached.remove(&handle.ino);
            }
        } else {
            if self.cached.len() >= MAX_TRACKED_CACHES {
                self.cached.clear();
            }
            flags.set(FopenFlags::FOPEN_KEEP_CACHE, !self.cached.insert(handle.ino));
        }
        flags
    }

    pub fn remove(&mut self, handle: Handle) {
        if let Some(openers) = self.openers.get_mut(&handle.ino) {
            openers.retain(|opener| opener.handle != handle);
            if openers.is_empty() {
                self.openers.remove(&handle.ino);
            }
        }
    }

    /// The handles on a file that a thread's process opened, or else that it inherited.
    pub fn handles_of(&self, ino: Ino, thread: u32) -> Vec<Handle> {
        let opened_by = |caller: &Caller| -> Vec<Handle> {
            let openers = self.openers.get(&ino).into_iter().flatten();
            let own = openers.filter(|opener| opener.process == caller.process() || caller.has_thread(opener.thread));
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
