//! The cache device.

use tactfs_fs::report::{CacheFigures, CacheStatus, DiskState};

use crate::output::escape;
use crate::output::human::{counted, size};

/// What follows its path.
pub fn describe(CacheStatus { state, trouble, errors, figures, .. }: &CacheStatus) -> String {
    let CacheFigures { size_bytes, metadata_bytes, kept_bytes, film_bytes, written_bytes, daily_write_bytes, .. } =
        *figures;
    if *state != DiskState::Online {
        let cause = trouble
            .as_deref()
            .map_or("It is missing or left out".into(), |cause| format!("It has failed: {}", escape::printable(cause)));
        return format!(
            "{cause}. Nothing is lost, and the disks serve everything. Connect it again, add another with `tactfs disk add \
             --cache`, or forget it with `tactfs disk remove DIR cache`."
        );
    }
    let notes = [
        figures.filling.then(|| " It is being filled.".into()),
        (figures.writable_bytes <= daily_write_bytes / 10 + daily_write_bytes / 20)
            .then(|| " It is at that limit, and takes few films for now.".into()),
        (*errors > 0)
            .then(|| format!(" It has had {} since mounting, which cost nothing.", counted(*errors as usize, "error"))),
    ];
    format!(
        "Of {}, metadata has {}, small files and openings {}, and films {}. {} written so far, at most {} a day.{}",
        size(size_bytes),
        size(metadata_bytes),
        size(kept_bytes),
        size(film_bytes),
        size(written_bytes),
        size(daily_write_bytes),
        String::from_iter::<Vec<String>>(notes.into_iter().flatten().collect())
    )
}
