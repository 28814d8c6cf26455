//! A pool, its mount point and its daemon.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal};

use crate::command::{Run, shell, tactfs, tactfs_path};
use crate::data::MIB;
use crate::patience::{Watchdog, eventually};
use crate::scratch::Scratch;
use crate::status::Status;

pub struct Pool {
    /// In the order given to mkfs.
    pub disks: Vec<PathBuf>,
    /// The mount point.
    pub root: PathBuf,
    /// Holds the mount point, so scripts in the mount reach it as `..`.
    pub scratch: Scratch,
    daemon: Option<Child>,
    watchdog: Option<Watchdog>,
}

impl Pool {
    /// Three images, mounted with the default options.
    pub fn mounted() -> Self {
        Self::mounted_with("")
    }

    pub fn mounted_with(options: &str) -> Self {
        let mut pool = Self::on_images(&[512; 3]);
        pool.mount_with(options);
        pool
    }

    /// Formats new images, and does not mount them.
    pub fn on_images(sizes_mib: &[usize]) -> Self {
        let scratch = Scratch::default();
        let image = |(number, mib): (usize, &usize)| scratch.image(&format!("disk{number}.img"), (mib * MIB) as u64);
        let disks = sizes_mib.iter().enumerate().map(image).collect();
        Self::format(scratch, disks)
    }

    /// Formats the caller's disks, and does not mount them.
    pub fn on_disks(disks: Vec<PathBuf>) -> Self {
        Self::format(Scratch::default(), disks)
    }

    fn format(scratch: Scratch, disks: Vec<PathBuf>) -> Self {
        tactfs("mkfs").args(&disks).succeeds();
        let root = scratch.path("mount");
        fs::create_dir(&root).unwrap();
        Self { disks, root, scratch, daemon: None, watchdog: None }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// Writes a file from start to end.
    pub fn write(&self, name: impl AsRef<Path>, bytes: &[u8]) -> PathBuf {
        let path = self.path(name);
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Runs a script in the mount, and returns its output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        shell(&self.root, script).succeeds()
    }

    pub fn is_mounted(&self) -> bool {
        let table = fs::read("/proc/self/mounts").unwrap();
        String::from_utf8_lossy(&table).contains(&format!(" {} ", self.root.display()))
    }

    pub fn mount(&mut self) {
        self.mount_with("");
    }

    /// The daemon stays in the foreground, so that it can be signalled and its log shown. It gets the disks in reverse,
    /// because nothing may depend on their order.
    pub fn mount_with(&mut self, options: &str) {
        assert!(self.daemon.is_none(), "the last daemon has not ended");
        let log = File::options().append(true).create(true).open(self.log_path()).unwrap();
        let mut command = Command::new(tactfs_path());
        command.args(["mount", "--foreground", "-o", options]).args(self.disks.iter().rev()).arg(&self.root);
        self.daemon = Some(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
        self.watchdog = Some(Watchdog::start(self.root.clone()));
        eventually("the pool is mounted", || {
            assert_eq!(self.daemon_exit(), None, "the daemon ended instead of mounting");
            self.is_mounted() && tactfs("status").arg(&self.root).output().unwrap().status.success()
        });
    }

    /// The mount command as users give it, which leaves its daemon in the background.
    pub fn mount_command(&mut self, disks: &[PathBuf]) -> Command {
        self.watchdog = Some(Watchdog::start(self.root.clone()));
        let mut command = tactfs("mount");
        command.args(disks).arg(&self.root);
        command
    }

    pub fn unmount(&mut self) {
        self.unmount_by(tactfs("umount"));
        if self.daemon.is_some() {
            assert!(self.await_daemon().success());
        }
    }

    /// Retries while the mount is busy: a program that another test is starting briefly holds this test's open files.
    pub fn unmount_by(&self, mut command: Command) {
        command.arg(&self.root);
        eventually("the mount is not busy", || {
            let output = command.output().unwrap();
            let complaint = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success() || complaint.contains("busy"), "{}: {complaint}", output.status);
            output.status.success()
        });
        assert!(!self.is_mounted());
    }

    pub fn remount(&mut self) {
        self.remount_with("");
    }

    pub fn remount_with(&mut self, options: &str) {
        self.unmount();
        self.mount_with(options);
    }

    pub fn daemon_pid(&self) -> Pid {
        Pid::from_child(self.daemon.as_ref().expect("a daemon in the foreground"))
    }

    /// A number from a file such as `status` or `io` in the daemon's folder in /proc.
    pub fn daemon_statistic(&self, file: &str, name: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.daemon_pid().as_raw_nonzero())).unwrap();
        text.split_whitespace().skip_while(|word| word.trim_end_matches(':') != name).nth(1).unwrap().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.daemon_pid(), signal).unwrap();
    }

    pub fn await_daemon(&mut self) -> ExitStatus {
        eventually("the daemon ends", || self.daemon_exit().is_some());
        self.daemon.take().unwrap().wait().unwrap()
    }

    fn daemon_exit(&mut self) -> Option<ExitStatus> {
        self.daemon.as_mut()?.try_wait().unwrap()
    }

    /// Kills the daemon, and clears away the dead mount.
    pub fn crash(&mut self) {
        self.signal(Signal::KILL);
        self.await_daemon();
        tactfs("umount").arg("--lazy").arg(&self.root).succeeds();
    }

    /// Waits until all files are timed, laid out and durable.
    pub fn settle(&self) {
        tactfs("wait").arg(&self.root).succeeds();
    }

    pub fn status(&self) -> Status {
        serde_json::from_str(&tactfs("status").arg(&self.root).arg("--json").succeeds()).unwrap()
    }

    /// As statfs tells it to an ordinary user.
    pub fn free_bytes(&self) -> usize {
        let space = rustix::fs::statvfs(&self.root).unwrap();
        (space.f_bavail * space.f_frsize) as usize
    }

    fn log_path(&self) -> PathBuf {
        self.scratch.path("daemon.log")
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(daemon) = &mut self.daemon {
            _ = daemon.kill();
        }
        // This also ends a daemon in the background.
        _ = rustix::mount::unmount(&self.root, UnmountFlags::FORCE | UnmountFlags::DETACH);
        if let Some(daemon) = &mut self.daemon {
            _ = daemon.wait();
        }
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", fs::read_to_string(self.log_path()).unwrap_or_default());
        }
    }
}
