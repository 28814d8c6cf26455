//! What /proc tells of the thread behind a request. None of it touches the mount.

use std::fs;

use tactfs_layout::units::Ino;

const CAP_FSETID: u32 = 4;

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

    pub fn has_descriptor_for(&self, ino: Ino) -> bool {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", self.thread)).into_iter().flatten().flatten();
        let line = format!("\nino:\t{}\n", ino.0);
        descriptors.filter_map(|entry| fs::read_to_string(entry.path()).ok()).any(|info| info.contains(&line))
    }

    /// Anyone can have every capability in a user namespace of their own, so those do not count.
    pub fn may_keep_privileges(&self) -> bool {
        let users_of = |process: &str| fs::read(format!("/proc/{process}/uid_map")).ok();
        u64::from_str_radix(self.field("CapEff"), 16).is_ok_and(|capabilities| capabilities >> CAP_FSETID & 1 == 1)
            && users_of(&self.thread.to_string()) == users_of("self")
    }

    pub fn has_supplementary_group(&self, gid: u32) -> bool {
        self.field("Groups").split_whitespace().any(|group| group.parse() == Ok(gid))
    }
}
