//! Which parts of a file the cache device keeps for good, and how a file is cut into its parcels.

use std::ops::Range;

use tactfs_layout::cache::{Source, stored_blocks};
use tactfs_layout::extent::{Extent, LARGE_CHUNK_BLOCKS};
use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::range_map::Span;
use tactfs_layout::units::{BLOCK, MIB};
use tactfs_qos::controller::Timeline;

use crate::flash::{Deposit, Flash, Rank, Wish};
use crate::inodes::File;

/// It covers a first read with its read-ahead, and all of a poster.
const HEAD_BYTES: Range<u64> = MIB..16 * MIB;
const HEAD_S: usize = 2;
/// Where indexes and tags are. A film's last fragment has all that follows its last second.
const TAIL_BYTES: Range<u64> = 256 << 10..16 * MIB;
/// Telling a viewer from a scanner takes up to 4 s, and most disks spin up within 15.
const OPENING_S: usize = 20;
const MAX_OPENING_BYTES: u64 = 256 * MIB;
const PARCEL_BYTES: u64 = 8 * MIB;
const CHUNK_BYTES: u64 = LARGE_CHUNK_BLOCKS * BLOCK;

/// In order; they may overlap. A file that may be growing has none.
pub(crate) fn keepsakes(file: File<'_>) -> Vec<(Range<u64>, Rank)> {
    let (size, timeline) = (file.inode.size, file.timeline());
    if file.content.is_dirty() || file.content.has_writer() && size >= SMALL_FILE_BYTES {
        return Vec::new();
    } else if size <= HEAD_BYTES.start || (size < SMALL_FILE_BYTES && timeline.is_none()) {
        return vec![(0..size, if size <= HEAD_BYTES.start { Rank::Head } else { Rank::Small })];
    }
    let stated = |seconds: usize| {
        file.inode.settings.bits_per_s.map_or(0, |bits_per_s| (bits_per_s / 8).saturating_mul(seconds as u64))
    };
    let end_of = |seconds: usize| timeline.map_or(stated(seconds), |timeline| timeline.fragment(seconds).start);
    let last_bytes = timeline.map_or(0, |timeline| size - timeline.fragment(timeline.seconds() - 1).start);
    let head = end_of(HEAD_S).clamp(HEAD_BYTES.start, HEAD_BYTES.end).min(size);
    let tail = size.saturating_sub(last_bytes.clamp(TAIL_BYTES.start, TAIL_BYTES.end));
    let parts = [
        (0..head, Rank::Head),
        (head..end_of(OPENING_S).min(MAX_OPENING_BYTES).min(tail), Rank::Opening),
        (tail..size, Rank::Head),
    ];
    parts.into_iter().filter(|(range, _)| !range.is_empty()).collect()
}

/// For a block of the extent at `start`. A parcel has whole chunks of one source, and one rank.
fn wish(file: File<'_>, (start, extent): (u64, &Extent), block: u64) -> Wish {
    let (offset, source) = ((block * BLOCK).max(start), Source::of(file.ino, start, extent));
    let (rank, limit) = match keepsakes(file).into_iter().find(|(range, _)| range.end > offset) {
        Some((range, rank)) if range.start <= offset + CHUNK_BYTES => (Some(rank), range.end),
        Some((range, _)) => (None, range.start - CHUNK_BYTES),
        None => (None, file.inode.size),
    };
    let limit = limit.min(offset + PARCEL_BYTES).max(offset + 1);
    let (mut last, following) = ((start, extent), file.content.extents().overlapping(start + extent.span()..limit));
    for (whole, next) in following.take_while(|_| source.base == 0 && start + extent.span() < limit) {
        if whole.start != last.0 + last.1.span() || Source::of(file.ino, whole.start, next) != source {
            break;
        }
        last = (whole.start, next);
    }
    let end = stored_blocks(last.0, &last.1.part(0..(limit - last.0).min(last.1.span()))).end;
    Wish { rank, blocks: block..end }
}

/// Room in the cache for `piece` of the extent at `start`, if it is wanted there.
pub(super) fn deposit(
    flash: &Flash,
    file: File<'_>,
    (start, extent): (u64, &Extent),
    piece: Range<u64>,
) -> Option<Deposit> {
    let blocks = flash.is_attached().then(|| stored_blocks(start + piece.start, &extent.part(piece)))?;
    flash.deposit(Source::of(file.ino, start, extent), blocks, &|block| wish(file, (start, extent), block))
}
