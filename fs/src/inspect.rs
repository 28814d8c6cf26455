//! What `inspect` shows. The field names are the command's JSON.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tactfs_layout::extent::ExtentMap;
use tactfs_layout::range_map::Span;
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::{Ino, Run};

use crate::engine::Engine;
use crate::error::Result;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Layout {
    pub size_bytes: u64,
    pub duration_s: Option<f64>,
    /// For a file with no time map, its contiguous pieces.
    pub fragments: Vec<Fragment>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Fragment {
    pub start_s: Option<f64>,
    pub offset: u64,
    pub length: u64,
    /// Whether all of it follows on from where it starts. It may not until the file has settled.
    pub contiguous: bool,
    /// Where its first byte is; none if that is in a hole.
    pub copies: Vec<Location>,
}

#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Location {
    pub disk: usize,
    pub disk_offset: u64,
}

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

impl Engine {
    pub async fn layout(&self, ino: Ino) -> Result<Layout> {
        self.write_back(ino).await?;
        self.step(|state| {
            let (inode, content) = state.nodes.file(ino)?;
            let Some(timeline) = content.timing.timeline(inode) else {
                return Ok(Layout {
                    size_bytes: inode.size,
                    duration_s: None,
                    fragments: pieces(&state.pool, &content.extents, 0..inode.size),
                });
            };
            let ranges = (0..timeline.seconds()).map(|second| (second, timeline.fragment(second)));
            let fragments = ranges.filter(|(_, range)| !range.is_empty()).map(|(second, range)| {
                let first = pieces(&state.pool, &content.extents, range.clone())
                    .into_iter()
                    .next()
                    .filter(|first| first.offset == range.start);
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
            let is_settled = content.timing.stored.len() == timeline.seconds();
            let duration_s = if is_settled { inode.duration_ms as f64 / 1000.0 } else { timeline.seconds() as f64 };
            Ok(Layout { size_bytes: inode.size, duration_s: Some(duration_s), fragments: fragments.collect() })
        })
        .await
    }
}
