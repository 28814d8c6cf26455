//! A program that runs beside a test, and ends with it.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal};

pub struct Background(pub Child);

impl Background {
    /// It gets a process group of its own, so that its children end too. smbd signals its whole group when it ends.
    pub fn start(command: &mut Command) -> Self {
        Self(command.process_group(0).spawn().unwrap())
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // While the group has a member, or its leader has not been waited for, its number is not used again.
        if self.is_running() {
            _ = rustix::process::kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            _ = self.0.wait();
        }
    }
}
