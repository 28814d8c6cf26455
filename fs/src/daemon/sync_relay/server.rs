//! The hidden filesystem. Its only file is the marker, which any name finds.

use std::ffi::OsStr;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyXattr, Request, TimeOrNow,
};

use super::marker::Toucher;

const MARKER: INodeNo = INodeNo(2);
const TTL: &Duration = &Duration::from_secs(24 * 3600);

pub(super) struct Server {
    pub make_durable: Box<dyn Fn() + Send + Sync>,
    pub toucher: Option<Toucher>,
}

fn attributes(ino: INodeNo) -> FileAttr {
    FileAttr {
        ino,
        size: 4096,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: if ino == MARKER { FileType::RegularFile } else { FileType::Directory },
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // With this, the kernel keeps a file's times and writes them back.
        config.add_capabilities(InitFlags::FUSE_WRITEBACK_CACHE).map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        (self.make_durable)();
        reply.ok();
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        // The next `sync` queues behind this reply, and so finds the marker dirty again.
        if self.toucher.as_ref().is_some_and(Toucher::touch) {
            (self.make_durable)();
        }
        reply.attr(TTL, &attributes(ino));
    }

    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(TTL, &attributes(MARKER), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(TTL, &attributes(ino));
    }

    /// This fails the marker's write once it has changed the times, and before it has dirtied a page.
    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.error(Errno::EIO);
    }

    // fuser would log a warning for each of these.

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }
}
