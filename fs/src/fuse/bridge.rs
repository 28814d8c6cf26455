//! The requests that take more than one call to the engine.

use std::sync::{Arc, OnceLock};

use fuser::{FopenFlags, INodeNo, Notifier, OpenAccMode};
use parking_lot::Mutex;
use tactfs_layout::inode::HandleClass;
use tactfs_layout::units::Ino;

use super::open_files::OpenFiles;
use crate::caller::Caller;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::namespace::settings::{self, CLASSES};
use crate::namespace::{Attributes, Changes, Expect, NewInode, SET_GID, SET_UID, acl};
use crate::read::Handle;

/// `_IOW(0xD7, 1, uint32_t)` and `_IOR(0xD7, 2, uint32_t)`.
const SET_CLASS: u32 = 0x4004_D701;
const GET_CLASS: u32 = 0x8004_D702;

/// Who made a request.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub thread: u32,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

impl Origin {
    fn may_keep_privileges(self) -> bool {
        Caller::new(self.thread).map_or(self.uid == Some(0), |caller| caller.may_keep_privileges())
    }

    fn is_in_group(self, gid: u32) -> bool {
        self.gid == Some(gid) || Caller::new(self.thread).is_some_and(|caller| caller.has_supplementary_group(gid))
    }
}

pub(super) struct Bridge {
    pub engine: Engine,
    /// The user who mounted the pool.
    pub owner: u32,
    pub files: Mutex<OpenFiles>,
    pub notifier: Arc<OnceLock<Notifier>>,
}

impl Bridge {
    pub async fn open(&self, ino: Ino, access: OpenAccMode, origin: Origin) -> Result<(Handle, FopenFlags)> {
        let guest = origin.uid.filter(|&uid| uid != 0 && uid != self.owner);
        let opened = self.engine.open_file(ino, access != OpenAccMode::O_RDONLY, guest).await?;
        let process = opened.is_timed.then(|| Caller::new(origin.thread)?.process()).flatten();
        self.engine.note_opener(opened.handle, process.unwrap_or(origin.thread));
        Ok((opened.handle, self.files.lock().add(opened, access, origin.thread, process)))
    }

    pub async fn create(
        &self,
        (directory, name): (Ino, Option<&[u8]>),
        new: &NewInode,
        access: OpenAccMode,
        origin: Origin,
    ) -> Result<(Attributes, Handle, FopenFlags)> {
        let attributes = self.engine.create(directory, name, new).await?;
        let opened = self.open(attributes.ino, access, origin).await;
        let (handle, flags) = opened.inspect_err(|_| self.engine.forget(attributes.ino, 1))?;
        Ok((attributes, handle, flags))
    }

    pub fn release(&self, handle: Handle) {
        self.files.lock().remove(handle);
        self.engine.release(handle);
    }

    pub async fn drop_privileges(&self, ino: Ino) -> Result<()> {
        if self.engine.drop_privileges(ino).await?
            && let Some(notifier) = self.notifier.get()
        {
            // The kernel would go on running the file with the old mode. A negative offset leaves its pages alone, and
            // so takes no lock that the writer holds.
            _ = notifier.inval_inode(INodeNo(ino.0), -1, 0);
        }
        Ok(())
    }

    /// For requests that change a file and do not say whether their caller is privileged.
    pub async fn drop_privileges_unless_entitled(&self, ino: Ino, origin: Origin) -> Result<()> {
        let has_any = self.engine.attributes(ino).await?.inode.mode & (SET_UID | SET_GID) != 0;
        if has_any && !origin.may_keep_privileges() { self.drop_privileges(ino).await } else { Ok(()) }
    }

    pub async fn get_attribute(&self, ino: Ino, name: &[u8], origin: Origin) -> Result<Vec<u8>> {
        if name != settings::HANDLE {
            return self.engine.get_attribute(ino, name).await;
        }
        let latest = self.files.lock().handles_of(ino, origin.thread).pop().ok_or(Error::NoAttribute)?;
        Ok(settings::class_name(self.engine.handle_class(latest)?).into())
    }

    pub async fn set_attribute(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        expect: Expect,
        origin: Origin,
    ) -> Result<()> {
        if name == settings::HANDLE {
            let class = value.map_or(Ok(HandleClass::Auto), settings::parse_class)?;
            let handles = self.files.lock().handles_of(ino, origin.thread);
            return if handles.is_empty() {
                Err(Error::BadHandle)
            } else {
                self.engine.set_handle_class(&handles, class).await
            };
        }
        self.engine.set_attribute(ino, name, value, expect).await?;
        if name == acl::ACCESS && value.is_some() {
            // Setting a list is a chmod, which clears set-group-ID for someone outside the group.
            let inode = self.engine.attributes(ino).await?.inode;
            if inode.mode & SET_GID != 0 && !origin.is_in_group(inode.gid) && !origin.may_keep_privileges() {
                self.engine
                    .change(ino, &Changes { permissions: Some(inode.mode & !SET_GID), ..Changes::default() })
                    .await?;
            }
        }
        Ok(())
    }

    pub fn knows_ioctl(command: u32) -> bool {
        matches!(command, SET_CLASS | GET_CLASS)
    }

    pub async fn ioctl(&self, handle: Handle, command: u32, input: &[u8]) -> Result<Vec<u8>> {
        if command == GET_CLASS {
            let class = self.engine.handle_class(handle)?;
            return Ok((CLASSES.iter().take_while(|(other, _)| *other != class).count() as u32).to_ne_bytes().to_vec());
        }
        let class = input.first_chunk().and_then(|number| CLASSES.get(u32::from_ne_bytes(*number) as usize));
        self.engine
            .set_handle_class(&[handle], class.ok_or(Error::Invalid("a class is 0, 1 or 2"))?.0)
            .await
            .map(|()| Vec::new())
    }
}
