//! System calls that the standard library lacks. All of the tests' unsafe code is here.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use memmap2::{Advice, MmapMut};
use rustix::fs::{CWD, XattrFlags};
use rustix::io::{Errno, Result};
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

const SET_CLASS: u32 = 0x4004_D701;
const GET_CLASS: u32 = 0x8004_D702;

/// The classes, as the ioctls number them.
pub const AUTO: u32 = 0;
pub const CONTINUOUS: u32 = 1;
pub const DISCRETE: u32 = 2;

fn checked(outcome: libc::c_int) -> Result<libc::c_int> {
    if outcome < 0 { Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap()) } else { Ok(outcome) }
}

fn class_ioctl(file: &File, request: u32, mut class: u32) -> Result<u32> {
    // SAFETY: both requests take a pointer to one u32, which outlives the call.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request as _, &raw mut class) }).map(|_| class)
}

pub fn set_class(file: &File, class: u32) -> Result<()> {
    class_ioctl(file, SET_CLASS, class).map(drop)
}

pub fn class(file: &File) -> u32 {
    class_ioctl(file, GET_CLASS, u32::MAX).unwrap()
}

pub fn set_attribute(path: &Path, name: &str, value: &str) -> Result<()> {
    rustix::fs::setxattr(path, name, value.as_bytes(), XattrFlags::empty())
}

pub fn attribute(path: &Path, name: &str) -> Result<String> {
    let mut value = vec![0; 64 << 10];
    let length = rustix::fs::getxattr(path, name, &mut value[..])?;
    Ok(String::from_utf8_lossy(&value[..length]).into_owned())
}

/// Maps a whole file, shared and writable.
pub fn map_shared(file: &File) -> MmapMut {
    // SAFETY: each test maps only its own files, and neither shrinks them nor changes them while it borrows the map.
    let map = unsafe { MmapMut::map_mut(file) }.unwrap();
    // A child's copy would end when it starts its program, and that writes the pages back.
    map.advise(Advice::DontFork).unwrap();
    map
}

/// What an NFS server remembers a file by: `struct file_handle`, with room for the largest.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ExportHandle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl ExportHandle {
    pub fn of(path: &Path) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount_id) = (Self { length: 128, kind: 0, bytes: [0; 128] }, 0i32);
        let (call, directory) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
        // SAFETY: the pointers outlive the call, and `length` tells the kernel how much room `bytes` has.
        let outcome = unsafe { libc::syscall(call, directory, path.as_ptr(), &raw mut handle, &raw mut mount_id, 0) };
        checked(outcome as _).unwrap();
        handle
    }

    pub fn open(&self, mount_point: &Path) -> Result<File> {
        let (mount, flags) = (File::open(mount_point).unwrap(), libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the kernel filled in this handle, and only reads it.
        let outcome = unsafe { libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const *self, flags) };
        // SAFETY: the descriptor is new, so nothing else owns it.
        checked(outcome as _).map(|descriptor| unsafe { File::from_raw_fd(descriptor) })
    }
}

/// Writes through Linux's asynchronous interface, and waits for the result.
pub fn write_asynchronously(file: &File, bytes: &[u8], offset: u64) -> Result<usize> {
    const WRITE: u64 = 1;
    // `struct iocb` and `struct io_event`, on a little-endian machine.
    let operation = WRITE | (file.as_raw_fd() as u64) << 32;
    let request: [u64; 8] = [0, 0, operation, bytes.as_ptr() as u64, bytes.len() as u64, offset, 0, 0];
    let (requests, mut event, no_timeout) = ([request.as_ptr()], [0i64; 4], std::ptr::null::<libc::timespec>());
    thread_local! {
        // Destroying one takes tens of milliseconds, so it is left to the end of the process.
        static CONTEXT: libc::c_ulong = {
            let mut context = 0;
            // SAFETY: the pointer outlives the call.
            checked(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) } as _).unwrap();
            context
        };
    }
    let (context, one) = (CONTEXT.with(|context| *context), 1 as libc::c_long);
    // SAFETY: the kernel only reads the request and the bytes, and both outlive the wait below.
    checked(unsafe { libc::syscall(libc::SYS_io_submit, context, one, requests.as_ptr()) } as _)?;
    // SAFETY: there is room for the one event that is asked for.
    checked(unsafe { libc::syscall(libc::SYS_io_getevents, context, one, one, &raw mut event, no_timeout) } as _)?;
    usize::try_from(event[2]).map_err(|_| Errno::from_raw_os_error(-event[2] as i32))
}

/// Binds `source` on `target`, with its owners mapped as a process's user namespace maps them.
pub fn bind_idmapped(source: &Path, target: &Path, process: u32) -> Result<()> {
    const IDMAP: u64 = 0x0010_0000;
    let tree = open_tree(CWD, source, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
    let users = File::open(format!("/proc/{process}/ns/user")).unwrap();
    let (attributes, call) = ([IDMAP, 0, 0, users.as_raw_fd() as u64], libc::SYS_mount_setattr);
    let (pointer, size) = (attributes.as_ptr(), size_of_val(&attributes));
    // SAFETY: the array has the layout of `struct mount_attr`, and the kernel only reads it.
    checked(unsafe { libc::syscall(call, tree.as_raw_fd(), c"".as_ptr(), libc::AT_EMPTY_PATH, pointer, size) } as _)?;
    move_mount(tree, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)
}
