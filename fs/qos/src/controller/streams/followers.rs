//! Which viewers the cache device serves, so that they need none of the disks' time.
//!
//! That is so for one that has the rest of its film there, and for one that has all up to another admitted viewer there,
//! since what is fetched for that one is put in the cache.

use super::Controller;
use crate::controller::client::HandleId;
use crate::controller::snapshot::{Intent, Pool};

const FILES_PER_TICK: usize = 4;

impl Controller {
    /// The files and the offsets of those who are known to be watching, and the rates that they are booked for.
    pub fn viewers(&self) -> impl Iterator<Item = (u64, u64, f64)> {
        self.reservations.all().filter(|(_, stream)| !stream.is_recording).filter_map(|(handle, stream)| {
            let client = self.clients.get(&handle)?;
            let (run, playback) = (client.reader.leader()?, client.reader.playback()?);
            let is_known =
                (playback.is_paced() && !playback.is_doubtful()) || client.opening.intent == Intent::Continuous;
            is_known.then(|| (handle.file, run.position(), stream.bytes_per_s()))
        })
    }

    pub(super) fn review_followers(&mut self, file: u64, pool: &dyn Pool) {
        let viewers = self.clients.range(HandleId::all_of(file)).filter_map(|(&handle, client)| {
            let stream = self.reservations.get(handle).filter(|stream| !stream.is_recording)?;
            Some((client.reader.position(), stream.admitted.is_some(), handle))
        });
        let (mut viewers, stretches) = (Vec::from_iter(viewers), pool.cached_stretches(file));
        viewers.sort_unstable();
        let (mut leader_at, is_filled) = (u64::MAX, pool.is_cache_filled_by_viewers());
        for (position, is_admitted, handle) in viewers.into_iter().rev() {
            let stretch = stretches.iter().find(|stretch| stretch.contains(&position));
            self.reservations.set_cached(handle, stretch.is_some_and(|stretch| stretch.end >= leader_at));
            leader_at = if is_admitted && is_filled { position } else { leader_at };
        }
    }

    /// Files take turns, since each costs a pass over all that the cache has of it.
    pub(super) fn review_some_followers(&mut self, pool: &dyn Pool) {
        let mut files = Vec::from_iter(self.reservations.all().map(|(handle, _)| handle.file));
        files.dedup();
        let first = files.partition_point(|&file| file <= self.followed_file);
        files.rotate_left(first);
        for file in files.into_iter().take(FILES_PER_TICK) {
            self.review_followers(file, pool);
            self.followed_file = file;
        }
    }
}
