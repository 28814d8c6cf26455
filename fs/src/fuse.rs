//! Translates the kernel's requests into calls to the engine.
//!
//! Each request starts on the FUSE thread that read it. If it has to wait, it leaves that thread and is answered from the
//! executor. Locks and `copy_file_range` are left to the kernel, which does them itself when a daemon does not.

mod bridge;
mod open_files;
mod translate;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, Generation, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, Notifier, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow, WriteFlags,
};
use libc::{O_DSYNC, SEEK_DATA};
use rustix::fs::{FallocateFlags, XattrFlags};
use tactfs_layout::inode::{FileType, Inode, Timestamp};
use tactfs_layout::item::MAX_NAME_BYTES;
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tracing::Instrument;

use self::bridge::{Bridge, Origin};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::namespace::{Attributes, Changes, Expect, NewInode, OnExisting};
use crate::read::Handle;
use crate::space::Space;
use crate::write::{Allocation, Seek, Write};

/// Every change comes through the kernel, so what it has cached stays true.
const TTL: &Duration = &Duration::from_secs(24 * 3600);
/// Slow bulk read-ahead must not use up the kernel's slots and so block a stream.
const MAX_BACKGROUND: u16 = 4096;
const SMALLEST_ENTRY_BYTES: usize = 32;
const SMALLEST_PLUS_ENTRY_BYTES: usize = 160;

pub(crate) struct Adapter(Arc<Bridge>);

/// Runs `$work` with the bridge, in the span of request `$name` on `$ino`, and answers `$reply` with its error or by
/// `$answer`.
macro_rules! serve {
    ($self:ident, $name:literal, $ino:expr, $reply:ident, |$bridge:ident| $work:expr, |$value:pat_param| $answer:expr) => {{
        let ($bridge, ino) = ($self.0.clone(), Ino($ino.0));
        let request = async move {
            match $work {
                Ok($value) => $answer,
                Err(error) => {
                    $bridge.engine.log_reply($name, ino, &error);
                    $reply.error(Errno::from(error));
                }
            }
        };
        $self.0.engine.begin(request.instrument(tracing::debug_span!($name, ino = ino.0)))
    }};
}

fn origin(request: &Request) -> Origin {
    Origin { thread: request.pid(), uid: request.uid(), gid: request.gid() }
}

fn handle(ino: INodeNo, file: FileHandle) -> Handle {
    Handle { ino: Ino(ino.0), id: file.0 }
}

fn new_inode(mode: u32, umask: u32, owner: Owner) -> NewInode {
    NewInode { mode, umask, uid: owner.uid, gid: owner.gid, ..NewInode::default() }
}

fn generation(attributes: &Attributes) -> Generation {
    Generation(attributes.inode.generation.into())
}

fn reply_entry(reply: ReplyEntry, attributes: &Attributes) {
    reply.entry(TTL, &attributes.into(), generation(attributes));
}

fn reply_sized(reply: ReplyXattr, capacity: u32, bytes: &[u8]) {
    match capacity {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > capacity as usize => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

impl Adapter {
    pub fn new(engine: Engine) -> Self {
        let owner = rustix::process::geteuid().as_raw();
        Self(Arc::new(Bridge { engine, owner, files: Default::default(), notifier: Arc::default() }))
    }

    /// To be filled in once there is a session.
    pub fn notifier(&self) -> Arc<OnceLock<Notifier>> {
        self.0.notifier.clone()
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewInode, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        serve!(self, "create", parent, reply, |b| b.engine.create(Ino(parent.0), Some(&name), &new).await, |made| {
            reply_entry(reply, &made)
        });
    }

    fn make_open(
        &self,
        origin: Origin,
        parent: INodeNo,
        name: Option<&OsStr>,
        new: NewInode,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let (name, access) = (name.map(|name| name.as_bytes().to_vec()), OpenFlags(flags).acc_mode());
        serve!(
            self,
            "create",
            parent,
            reply,
            |b| b.create((Ino(parent.0), name.as_deref()), &new, access, origin).await,
            |(made, handle, flags)| {
                reply.created(TTL, &(&made).into(), generation(&made), FileHandle(handle.id), flags);
            }
        );
    }

    fn set_attribute(
        &self,
        origin: Origin,
        ino: INodeNo,
        name: &OsStr,
        value: Option<&[u8]>,
        expect: Expect,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (name.as_bytes().to_vec(), value.map(<[u8]>::to_vec));
        serve!(
            self,
            "setxattr",
            ino,
            reply,
            |b| b.set_attribute(Ino(ino.0), &name, value.as_deref(), expect, origin).await,
            |()| reply.ok()
        );
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let granted = wanted & config.capabilities();
        config.add_capabilities(granted).map_err(|refused| io::Error::other(format!("FUSE refused {refused:?}")))?;
        self.0.files.lock().direct_allowed = granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        _ = config.set_max_write(MIB as u32);
        _ = config.set_max_background(MAX_BACKGROUND);
        _ = config.set_congestion_threshold(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        // Inode number zero lets the kernel remember that the name does not exist.
        let absent = |error: Error| -> Result<Attributes> {
            let nothing = || Attributes { ino: Ino(0), inode: Inode::default() };
            if error == Error::NotFound { Ok(nothing()) } else { Err(error) }
        };
        serve!(
            self,
            "lookup",
            parent,
            reply,
            |b| b.engine.lookup(Ino(parent.0), &name).await.or_else(absent),
            |found| reply_entry(reply, &found)
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.0.engine.forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        serve!(self, "getattr", ino, reply, |b| b.engine.attributes(Ino(ino.0)).await, |found| reply
            .attr(TTL, &(&found).into()));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let now = Timestamp::now();
        let time = |time: TimeOrNow| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
        let (accessed, modified) = (accessed.map(time), modified.map(time));
        let changes = Changes { permissions, uid, gid, size, accessed, modified, drop_privileges };
        serve!(self, "setattr", ino, reply, |b| b.engine.change(Ino(ino.0), &changes).await, |found| reply
            .attr(TTL, &(&found).into()));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        serve!(self, "readlink", ino, reply, |b| b.engine.read_link(Ino(ino.0)).await, |target| reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, NewInode { device, ..new_inode(mode, umask, owner) }, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, new_inode(FileType::Directory.as_raw_mode() | mode, umask, owner), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let target = target.as_os_str().as_bytes().to_vec();
        self.make(
            parent,
            name,
            NewInode { target, ..new_inode(FileType::Symlink.as_raw_mode() | 0o777, 0, owner) },
            reply,
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(origin(request), parent, Some(name), new_inode(mode, umask, owner), flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(origin(request), parent, None, new_inode(mode, umask, owner), flags, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        serve!(self, "unlink", parent, reply, |b| b.engine.unlink(Ino(parent.0), &name).await, |()| reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        serve!(self, "rmdir", parent, reply, |b| b.engine.remove_directory(Ino(parent.0), &name).await, |()| reply
            .ok());
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (name, new_name) = (name.as_bytes().to_vec(), new_name.as_bytes().to_vec());
        let on_existing = match flags {
            _ if flags.contains(RenameFlags::RENAME_EXCHANGE) => OnExisting::Exchange,
            _ if flags.contains(RenameFlags::RENAME_NOREPLACE) => OnExisting::Fail,
            _ => OnExisting::Replace,
        };
        let whiteout = owner.filter(|_| flags.contains(RenameFlags::RENAME_WHITEOUT));
        let whiteout = whiteout.map(|owner| new_inode(FileType::CharacterDevice.as_raw_mode(), 0, owner));
        let (from, to) = (Ino(parent.0), Ino(new_parent.0));
        serve!(
            self,
            "rename",
            parent,
            reply,
            |b| b.engine.rename((from, &name), (to, &new_name), on_existing, whiteout.as_ref()).await,
            |()| reply.ok()
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        serve!(self, "link", ino, reply, |b| b.engine.link(Ino(ino.0), Ino(parent.0), &name).await, |linked| {
            reply_entry(reply, &linked)
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let origin = origin(request);
        serve!(self, "open", ino, reply, |b| b.open(Ino(ino.0), flags.acc_mode(), origin).await, |(handle, flags)| {
            reply.opened(FileHandle(handle.id), flags);
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        file: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        serve!(self, "read", ino, reply, |b| b.engine.read(handle(ino, file), offset, len.into()).await, |data| reply
            .data(&data));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        file: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write::new(offset, data);
        let work = async move |bridge: &Bridge| {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                bridge.drop_privileges(Ino(ino.0)).await?;
            }
            // The kernel takes a short write of a mapped page for a whole one, and would lose the rest.
            let may_be_short = !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
            let written = bridge.engine.write(handle(ino, file), write, may_be_short).await?;
            // After a direct write the kernel sends no fsync of its own. `O_SYNC` includes this bit.
            if may_be_short && open_flags.0 & O_DSYNC != 0 {
                bridge.engine.fsync(Ino(ino.0)).await?;
            }
            Ok::<u64, Error>(written)
        };
        serve!(self, "write", ino, reply, |b| work(&b).await, |written| reply.written(written as u32));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.release(handle(ino, file));
        reply.ok();
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        serve!(self, "fsync", ino, reply, |b| b.engine.fsync(Ino(ino.0)).await, |()| reply.ok());
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, file: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, file, data_only, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        serve!(self, "syncfs", Ino::ROOT, reply, |b| b.engine.sync().await, |()| reply.ok());
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let limit = reply.remaining_capacity() / SMALLEST_ENTRY_BYTES;
        serve!(self, "readdir", ino, reply, |b| b.engine.list(Ino(ino.0), after, limit).await, |entries| {
            for entry in entries {
                if reply.add(
                    INodeNo(entry.ino.0),
                    entry.cookie,
                    translate::file_type(entry.kind),
                    OsStr::from_bytes(&entry.name),
                ) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus) {
        let limit = reply.remaining_capacity() / SMALLEST_PLUS_ENTRY_BYTES;
        serve!(
            self,
            "readdirplus",
            ino,
            reply,
            |b| b.engine.list_with_attributes(Ino(ino.0), after, limit).await,
            |entries| {
                let mut is_full = false;
                for (entry, held) in entries {
                    // An inode that cannot be read is still listed, but not for the kernel to cache.
                    let inode = Inode { mode: entry.kind.as_raw_mode(), ..Inode::default() };
                    let (ttl, attributes) = held
                        .clone()
                        .map_or((&Duration::ZERO, Attributes { ino: entry.ino, inode }), |held| (TTL, held));
                    let (name, attr) = (OsStr::from_bytes(&entry.name), FileAttr::from(&attributes));
                    is_full = is_full || reply.add(attr.ino, entry.cookie, name, ttl, &attr, generation(&attributes));
                    // The kernel counts a lookup for each entry that it gets, except for `.` and `..`.
                    if held.is_some() && (is_full || entry.cookie < Inode::FIRST_COOKIE) {
                        b.engine.forget(entry.ino, 1);
                    }
                }
                reply.ok();
            }
        );
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (engine, block) = (self.0.engine.clone(), BLOCK as u32);
        self.0.engine.begin(async move {
            let Space { total_blocks, free_blocks: free, inodes, free_inodes } = engine.settled_space().await;
            reply.statfs(total_blocks, free, free, inodes, free_inodes, block, MAX_NAME_BYTES as u32, block);
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let expect = match XattrFlags::from_bits_retain(flags as u32) {
            flags if flags.contains(XattrFlags::CREATE) => Expect::Absent,
            flags if flags.contains(XattrFlags::REPLACE) => Expect::Present,
            _ => Expect::Either,
        };
        self.set_attribute(origin(request), ino, name, Some(value), expect, reply);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.set_attribute(origin(request), ino, name, None, Expect::Present, reply);
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, capacity: u32, reply: ReplyXattr) {
        let (name, origin) = (name.as_bytes().to_vec(), origin(request));
        serve!(
            self,
            "getxattr",
            ino,
            reply,
            |b| b.get_attribute(Ino(ino.0), &name, origin).await,
            |value| reply_sized(reply, capacity, &value)
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, capacity: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        serve!(self, "listxattr", ino, reply, |b| b.engine.list_attributes(Ino(ino.0)).await, |names| {
            let visible = names.into_iter().filter(|name| is_root || !name.starts_with(b"trusted."));
            reply_sized(reply, capacity, &visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<u8>>());
        });
    }

    fn ioctl(
        &self,
        _: &Request,
        ino: INodeNo,
        file: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        if !Bridge::knows_ioctl(command) {
            return reply.error(Errno::ENOTTY);
        }
        let input = input.to_vec();
        serve!(self, "ioctl", ino, reply, |b| b.ioctl(handle(ino, file), command, &input).await, |output| reply
            .ioctl(0, &output));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (mode, origin) = (FallocateFlags::from_bits_retain(mode as u32), origin(request));
        let clearing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(clearing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let allocation = Allocation {
            punch: mode.intersects(clearing),
            reserve: !mode.contains(FallocateFlags::PUNCH_HOLE),
            extend: !mode.contains(FallocateFlags::KEEP_SIZE),
        };
        let work = async move |bridge: &Bridge| {
            bridge.drop_privileges_unless_entitled(Ino(ino.0), origin).await?;
            bridge.engine.allocate(Ino(ino.0), offset, len, allocation).await
        };
        serve!(self, "fallocate", ino, reply, |b| work(&b).await, |()| reply.ok());
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let wanted = if whence == SEEK_DATA { Seek::Data } else { Seek::Hole };
        serve!(self, "lseek", ino, reply, |b| b.engine.seek(Ino(ino.0), offset as u64, wanted).await, |found| reply
            .offset(found as i64));
    }
}
