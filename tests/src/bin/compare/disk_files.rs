//! A FUSE filesystem whose files, named 0, 1 and so on, are modelled disks.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};

use crate::disk::Disk;
use crate::queue::Operation;

/// The most that FUSE carries in one request.
pub const MAX_REQUEST_KIB: u32 = 1024;
/// More than the loop devices send, so that FUSE holds nothing back.
const MAX_BACKGROUND: u16 = 4096;
const FIRST_DISK_INO: u64 = 2;
const TTL: &Duration = &Duration::from_secs(24 * 3600);

pub struct DiskFiles(pub Vec<Disk>);

impl DiskFiles {
    fn disk(&self, ino: INodeNo) -> Option<&Disk> {
        self.0.get(ino.0.checked_sub(FIRST_DISK_INO)? as usize)
    }

    /// `None` unless all of it is on the disk.
    fn locate(&self, ino: INodeNo, offset: u64, bytes: usize) -> Option<(&Disk, Range<usize>)> {
        let range = offset as usize..(offset as usize).checked_add(bytes)?;
        self.disk(ino).filter(|disk| range.end <= disk.bytes.read().len()).map(|disk| (disk, range))
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let size = self.disk(ino).map(|disk| disk.bytes.read().len() as u64);
        FileAttr {
            ino,
            size: size.unwrap_or(0),
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if size.is_some() { FileType::RegularFile } else { FileType::Directory },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl fuser::Filesystem for DiskFiles {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without this a loop device would send one request at a time.
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| io::Error::other("no asynchronous I/O"))?;
        _ = config.set_max_write(MAX_REQUEST_KIB << 10);
        _ = config.set_max_background(MAX_BACKGROUND);
        _ = config.set_congestion_threshold(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| name.parse::<usize>().ok()).filter(|&number| number < self.0.len()) {
            Some(number) => reply.entry(TTL, &self.attributes(INodeNo(FIRST_DISK_INO + number as u64)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(TTL, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some((disk, range)) = self.locate(ino, offset, bytes as usize) else { return reply.error(Errno::EIO) };
        let contents = disk.bytes.clone();
        disk.submit(Operation::Read { offset, bytes: bytes.into() }, move || reply.data(&contents.read()[range]));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let Some((disk, range)) = self.locate(ino, offset, data.len()) else { return reply.error(Errno::EIO) };
        disk.bytes.write()[range].copy_from_slice(data);
        let bytes = data.len() as u32;
        disk.submit(Operation::Write { offset, bytes: bytes.into() }, move || reply.written(bytes));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let Some(disk) = self.disk(ino) else { return reply.error(Errno::EIO) };
        disk.submit(Operation::Flush, move || reply.ok());
    }
}
