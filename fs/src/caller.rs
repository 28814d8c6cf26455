//! What /proc tells of the thread behind a request. None of it touches the mount.

use std::fs;
use std::path::PathBuf;

use tactfs_layout::units::Ino;

const KERNEL_THREAD_FLAG: u64 = 0x0020_0000;
/// A thread that has just made a request may not have gone to sleep yet.
const LOOKS_AT_RUNNING_THREAD: usize = 20;
/// On no 32-bit architecture are these numbers a kind of `stat`.
const OPENING_CALLS: [libc::c_long; 2] = [libc::SYS_openat, libc::SYS_openat2];

/// Numbered as Linux does.
#[derive(Clone, Copy)]
pub(crate) enum Capability {
    SetFileIds = 4,
    Administer = 21,
}

pub(crate) struct Caller {
    thread: u32,
    status: String,
}

impl Caller {
    /// `None` if the thread has gone or is in an outer PID namespace.
    pub fn new(thread: u32) -> Option<Self> {
        let status = fs::read(format!("/proc/{thread}/status")).ok()?;
        Some(Self { thread, status: String::from_utf8_lossy(&status).into_owned() })
    }

    pub fn is_kernel_thread(thread: u32) -> bool {
        let stat = fs::read(format!("/proc/{thread}/stat")).unwrap_or_default();
        let after_name = String::from_utf8_lossy(stat.rsplit(|&byte| byte == b')').next().unwrap_or_default());
        let flags = after_name.split_whitespace().nth(6).and_then(|flags| flags.parse::<u64>().ok());
        flags.is_some_and(|flags| flags & KERNEL_THREAD_FLAG != 0)
    }

    /// Whether it is known to be in `open`, which wants a file's attributes only to check permission.
    pub fn is_opening(thread: u32) -> bool {
        for _ in 0..LOOKS_AT_RUNNING_THREAD {
            let call = fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
            match call.split_whitespace().next().unwrap_or_default() {
                "running" => std::thread::yield_now(),
                number => return number.parse().is_ok_and(|number| OPENING_CALLS.contains(&number)),
            }
        }
        false
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(format!("/proc/{}/{name}", self.thread)).unwrap_or_default()).into_owned()
    }

    fn field(&self, name: &str) -> &str {
        self.status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("").trim()
    }

    pub fn process(&self) -> Option<u32> {
        self.field("Tgid").parse().ok()
    }

    /// The name of the process, which its threads need not share.
    pub fn program(&self) -> Option<String> {
        let name = fs::read(format!("/proc/{}/comm", self.process()?)).ok()?;
        Some(String::from_utf8_lossy(name.strip_suffix(b"\n")?).into_owned())
    }

    pub fn parent(&self) -> Option<Self> {
        Self::new(self.field("PPid").parse().ok()?)
    }

    pub fn has_thread(&self, thread: u32) -> bool {
        fs::exists(format!("/proc/{}/task/{thread}", self.thread)).unwrap_or(false)
    }

    /// Whether it is a thread of the kernel's, which opens files only to serve them to other machines.
    pub fn is_file_server(&self) -> bool {
        self.field("VmSize").is_empty() && Self::is_kernel_thread(self.thread)
    }

    /// Of any filesystem's inode with this number.
    fn descriptors_for(&self, ino: Ino) -> impl Iterator<Item = PathBuf> {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", self.thread)).into_iter().flatten().flatten();
        let line = format!("\nino:\t{}\n", ino.0);
        let own =
            descriptors.filter(move |entry| fs::read_to_string(entry.path()).is_ok_and(|info| info.contains(&line)));
        own.map(|entry| PathBuf::from(format!("/proc/{}/fd", self.thread)).join(entry.file_name()))
    }

    pub fn has_descriptor_for(&self, ino: Ino) -> bool {
        self.descriptors_for(ino).next().is_some()
    }

    /// A link for each shared mapping of any filesystem's inode with this number. Only root can follow them.
    pub fn mappings_of(&self, ino: Ino) -> Vec<PathBuf> {
        let link = |line: &str| {
            let [range, access, _, _, number] = *Vec::from_iter(line.split_whitespace()).first_chunk()?;
            let (start, end) =
                range.split_once('-').filter(|_| access.ends_with('s') && number.parse() == Ok(ino.0))?;
            let [start, end] = [start, end].map(|address| address.trim_start_matches('0'));
            Some(format!("/proc/{}/map_files/{start}-{end}", self.thread).into())
        };
        self.read("maps").lines().filter_map(link).collect()
    }

    /// Links that may lead to the inode.
    pub fn links_to(&self, ino: Ino) -> Vec<PathBuf> {
        self.descriptors_for(ino).chain(self.mappings_of(ino)).collect()
    }
}

/// Its credentials. IDs are as the daemon's user namespace has them.
impl Caller {
    fn file_id(&self, field: &str) -> Option<u32> {
        self.field(field).split_whitespace().nth(3)?.parse().ok()
    }

    pub fn uid(&self) -> Option<u32> {
        self.file_id("Uid")
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        self.file_id("Gid") == Some(gid)
            || self.field("Groups").split_whitespace().any(|group| group.parse() == Ok(gid))
    }

    fn has(&self, capability: Capability) -> bool {
        u64::from_str_radix(self.field("CapEff"), 16).is_ok_and(|held| held >> capability as u32 & 1 == 1)
    }

    /// Anyone can have every capability in a user namespace of their own, so those do not count.
    pub fn has_everywhere(&self, capability: Capability) -> bool {
        self.has(capability) && self.read("uid_map") == fs::read_to_string("/proc/self/uid_map").unwrap_or_default()
    }

    /// In a user namespace a capability reaches the inodes whose user and group are both known there.
    pub fn has_over(&self, capability: Capability, (uid, gid): (u32, u32)) -> bool {
        let knows = |map, id: u32| self.id_ranges(map).iter().any(|[_, outer, count]| id.wrapping_sub(*outer) < *count);
        self.has_everywhere(capability) || (self.has(capability) && knows("uid_map", uid) && knows("gid_map", gid))
    }

    /// If it sees an idmapped FUSE mount, what an owner becomes there, given that the map is its own user namespace's.
    pub fn through_idmapped_mount(&self, (uid, gid): (u32, u32)) -> Option<(u32, u32)> {
        let is_idmapped = |line: &str| {
            line.contains(" - fuse") && line.split(' ').nth(5).is_some_and(|options| options.contains("idmapped"))
        };
        let outer = |map, id: u32| {
            let [inner, outer, _] =
                self.id_ranges(map).into_iter().find(|[inner, _, count]| id.wrapping_sub(*inner) < *count)?;
            outer.checked_add(id.wrapping_sub(inner))
        };
        self.read("mountinfo").lines().any(is_idmapped).then(|| outer("uid_map", uid).zip(outer("gid_map", gid)))?
    }

    /// Each is the first ID inside, the first outside, and their number.
    fn id_ranges(&self, map: &str) -> Vec<[u32; 3]> {
        let numbers = Vec::from_iter(self.read(map).split_whitespace().filter_map(|number| number.parse().ok()));
        numbers.as_chunks().0.to_vec()
    }
}
