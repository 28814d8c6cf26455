//! Works out what `inspect` shows.

use std::ops::Range;

use tactfs_layout::extent::ExtentMap;
use tactfs_layout::range_map::Span;
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::{Ino, Run};
use tactfs_qos::controller::Timeline;

use super::report::{Fragment, Layout, Location};
use super::shared::Engine;
use crate::error::Result;
use crate::inodes::File;

/// The longest pieces of `range` that are contiguous both in the file and on the disks.
fn pieces(pool: &Pool, extents: &ExtentMap, range: Range<u64>) -> Vec<Fragment> {
    let mut pieces: Vec<Fragment> = Vec::new();
    for (offset, extent) in extents.parts(range) {
        let at = |back: u64| -> Vec<Location> {
            let location = |run: Run| Location {
                disk: pool.number_of(run.start.disk),
                disk_offset: run.start.offset().wrapping_sub(back),
            };
            extent.mapped().map(location).collect()
        };
        match pieces.last_mut() {
            Some(last) if last.offset + last.length == offset && last.copies == at(last.length) => {
                last.length += extent.span()
            }
            _ => {
                pieces.push(Fragment { start_s: None, offset, length: extent.span(), contiguous: true, copies: at(0) })
            }
        }
    }
    pieces
}

fn layout(pool: &Pool, file: File<'_>) -> Layout {
    let (size_bytes, extents) = (file.inode.size, file.content.extents());
    let Some(timeline) = file.timeline() else {
        return Layout { size_bytes, duration_s: None, fragments: pieces(pool, extents, 0..size_bytes) };
    };
    let ranges = (0..timeline.seconds()).map(|second| (second, timeline.fragment(second)));
    let fragments = ranges.filter(|(_, range)| !range.is_empty()).map(|(second, range)| {
        let first = pieces(pool, extents, range.clone()).into_iter().next().filter(|first| first.offset == range.start);
        let length = range.end - range.start;
        Fragment {
            start_s: Some(second as f64),
            offset: range.start,
            length,
            contiguous: first.as_ref().is_some_and(|first| first.length == length),
            copies: first.map_or_else(Vec::new, |first| first.copies),
        }
    });
    // Until the file has settled, only the whole seconds that have been scanned are known.
    let is_settled = file.content.timing().stored().len() == timeline.seconds();
    let duration_s = if is_settled { file.inode.duration_ms as f64 / 1000.0 } else { timeline.seconds() as f64 };
    Layout { size_bytes, duration_s: Some(duration_s), fragments: fragments.collect() }
}

impl Engine {
    pub async fn layout(&self, ino: Ino) -> Result<Layout> {
        self.write_back(ino).await?;
        self.step(|state| Ok(layout(state.members.pool(), state.inodes.file(state.inodes.pin_file(ino)?)))).await
    }
}
