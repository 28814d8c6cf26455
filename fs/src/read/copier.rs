//! Copies parts of files from the disks to the cache device, past the memory's cache and in idle time.
//!
//! What it cannot read at the first try it leaves out: a reader's fetch knows the other ways, and fills the cache too.

use std::io;
use std::ops::Range;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};
use tactfs_layout::buffer::Buffer;
use tactfs_layout::extent::Extent;
use tactfs_layout::range_map::{Span, intersection};
use tactfs_qos::request::{Class, Flow};

use super::fetch::pieces;
use super::keepsakes::deposit;
use crate::flash::{Deposit, Flash};
use crate::inodes::File;
use crate::volume::{Members, Patience};

const CLASS: Class = Class::Background(Flow(0));
const PAUSE: Duration = Duration::from_millis(2);
/// So many reach every disk that a file is spread over.
const WAKING_EXTENTS: usize = 256;

type Arrival = (Extent, Deposit, io::Result<Buffer>);

pub(crate) struct Copier {
    flash: Flash,
    channel: (Sender<Arrival>, Receiver<Arrival>),
    reading_bytes: u64,
}

/// Has the disks that a file has from `offset` on spin up, if they may be asleep.
pub(crate) fn wake_disks_of(members: &Members, file: File<'_>, offset: u64) {
    let extents = file.content.extents().overlapping(offset..file.inode.size.max(offset)).take(WAKING_EXTENTS);
    members.wake(extents.filter_map(|(_, extent)| Some(extent.stored().next()?.start.disk)));
}

impl Copier {
    pub fn new(flash: Flash) -> Self {
        Self { flash, channel: channel::unbounded(), reading_bytes: 0 }
    }

    /// Requests what the cache lacks and wants of `range`. Returns whether there is any.
    pub fn request(&mut self, members: &Members, file: File<'_>, range: Range<u64>) -> bool {
        let before = self.reading_bytes;
        for (whole, extent) in file.content.extents().overlapping(range.clone()) {
            let asked = intersection(&whole, &range);
            for piece in pieces(extent, extent.whole_chunks(asked.start - whole.start..asked.end - whole.start)) {
                let part = extent.part(piece.clone());
                let run = part.stored().find(|run| members.disk(run.start.disk).is_working());
                let room = run.and_then(|_| deposit(&self.flash, file, (whole.start, extent), piece));
                if let Some((run, room)) = run.zip(room) {
                    self.reading_bytes += part.span();
                    let done = self.channel.0.clone();
                    members
                        .disk(run.start.disk)
                        .read(run, CLASS, Patience::Usual, move |read| drop(done.send((part, room, read))));
                }
            }
        }
        self.reading_bytes > before
    }

    fn pass_on_while(&mut self, is_busy: impl Fn(&Self) -> bool) {
        while is_busy(self) {
            if let Ok((extent, room, read)) = self.channel.1.recv_timeout(PAUSE) {
                self.reading_bytes -= extent.span();
                read.ok().filter(|stored| extent.damage(stored).is_empty()).inspect(|stored| room.fill(stored));
            }
        }
    }

    /// Waits until more may be requested. Half of the memory for that is left to viewers' own fetches.
    pub fn make_room(&mut self) {
        self.pass_on_while(|own| own.reading_bytes + own.flash.writing_bytes() > own.flash.most_writing_bytes() / 2);
    }

    /// Waits until all that was requested has been given to the cache.
    pub fn finish(&mut self) {
        self.pass_on_while(|own| own.reading_bytes > 0);
    }
}
