//! Takes a cache back when it returns, or turns up late. Anything else is read only once, so that it can sleep.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use tactfs_fs::Engine;
use tactfs_layout::device::{Identity, identity};
use tactfs_layout::superblock::CacheMark;

use super::search::{open_among, solid_state_devices};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// One that keeps failing is tried ever more seldom, since each return has the metadata written to it anew.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// A name, and what it stands for.
#[derive(Clone, PartialEq)]
struct Appearance {
    path: PathBuf,
    device: (Identity, Option<Vec<u8>>),
    /// Of a file, which may be on its way back.
    modified: Option<SystemTime>,
}

impl Appearance {
    fn of(path: PathBuf) -> Option<Self> {
        let own = identity(&path).ok()?;
        let modified = path.metadata().and_then(|found| found.modified()).ok().filter(|_| !own.is_block_device());
        Some(Self { path, device: (own, own.attribute("diskseq")), modified })
    }
}

pub struct CacheLookout {
    /// As the cache was last found. That is tried again and again, since it may have failed only for a while.
    own: Option<Appearance>,
    seen: Vec<Appearance>,
    next_try: Instant,
    pause: Duration,
}

impl CacheLookout {
    /// Its thread ends with the engine.
    pub fn start(engine: Engine) -> io::Result<()> {
        let mut lookout = Self { own: None, seen: Vec::new(), next_try: Instant::now(), pause: POLL_INTERVAL };
        let watch = move || {
            while engine.absentees().is_some() {
                match (engine.absent_cache(), engine.cache_path()) {
                    (Some(mark), _) => lookout.look(&engine, &mark),
                    (None, path) if path.as_ref() != lookout.own.as_ref().map(|own| &own.path) => {
                        lookout.own = path.and_then(Appearance::of);
                    }
                    _ => {}
                }
                std::thread::sleep(POLL_INTERVAL);
            }
        };
        std::thread::Builder::new().name("lookout".into()).spawn(watch).map(drop)
    }

    fn look(&mut self, engine: &Engine, mark: &CacheMark) {
        if Instant::now() < self.next_try {
            return;
        } else if self.next_try.elapsed() > LONGEST_PAUSE {
            self.pause = POLL_INTERVAL;
        }
        let names = self.own.iter().map(|own| own.path.clone()).chain([mark.path.clone()]).chain(solid_state_devices());
        let present = Vec::from_iter(names.filter_map(Appearance::of));
        let is_own = |found: &Appearance| self.own.as_ref().is_some_and(|own| own.device == found.device);
        let paths = present.iter().filter(|found| is_own(found) || !self.seen.contains(found));
        let mut paths = Vec::from_iter(paths.map(|found| found.path.clone()));
        paths.dedup();
        self.seen = present;
        if paths.is_empty() {
            return;
        }
        let found = open_among(paths, mark.uuid);
        self.pause = if found.is_some() { 2 * self.pause } else { self.pause + POLL_INTERVAL / 4 }.min(LONGEST_PAUSE);
        self.next_try = Instant::now() + self.pause;
        if let Some((named, header)) = found {
            let path = named.path.clone();
            self.own = Appearance::of(path.clone());
            match engine.offer_cache(named, header) {
                Ok(()) => tracing::info!("the cache ({path:?}) is in use again"),
                Err(error) => tracing::warn!("{error}"),
            }
        }
    }
}
