//! A shell in a real terminal: tmux, with a server and a socket of its own.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use tactfs_tests::command::{Run, command};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;

use super::background::Background;

pub struct Terminal {
    socket: PathBuf,
    _server: Background,
}

impl Terminal {
    /// The shell starts beside the mount point, which is `mount` there, so that it does not keep the pool busy.
    pub fn open(pool: &Pool, columns: usize, rows: usize) -> Self {
        let socket = pool.scratch.path("tmux");
        let mut server = command("tmux");
        server.args(["-D", "-u", "-f", "/dev/null", "-S"]).arg(&socket).env("LC_ALL", "C.UTF-8").env_remove("NO_COLOR");
        let terminal = Self { _server: Background::start(&mut server), socket };
        eventually("tmux listens", || std::os::unix::net::UnixStream::connect(&terminal.socket).is_ok());
        let (size, directory) = ([columns, rows].map(|count| count.to_string()), pool.scratch.root().to_str().unwrap());
        let shell = "env PS1='prompt> ' HISTFILE= bash --norc";
        terminal.tmux(&["new-session", "-d", "-x", &size[0], "-y", &size[1], "-c", directory, shell]);
        terminal.await_text("prompt>");
        terminal
    }

    pub fn tmux(&self, arguments: &[&str]) -> String {
        command("tmux").args(["-N", "-u", "-S"]).arg(&self.socket).args(arguments).succeeds()
    }

    pub fn press(&self, key: &str) {
        self.tmux(&["send-keys", key]);
    }

    /// Runs a command line on an empty screen.
    pub fn enter(&self, line: &str) {
        self.tmux(&["send-keys", &format!("printf '\\033[H\\033[2J'; {line}"), "Enter"]);
    }

    pub fn resize(&self, columns: usize, rows: usize) {
        self.tmux(&["resize-window", "-x", &columns.to_string(), "-y", &rows.to_string()]);
    }

    /// Waits until the screen shows `text`, and returns all that it shows.
    #[track_caller]
    pub fn await_text(&self, text: &str) -> String {
        let mut screen = String::new();
        eventually(&format!("the terminal shows {text:?}"), || {
            thread::sleep(Duration::from_millis(40));
            let before = std::mem::replace(&mut screen, self.tmux(&["capture-pane", "-p"]));
            if screen != before {
                println!("{}\n--------", screen.trim_end());
            }
            // A screen that is being drawn may have the text, and not yet the rest.
            screen == before && screen.contains(text)
        });
        screen
    }

    pub fn shows_colour(&self) -> bool {
        let screen = self.tmux(&["capture-pane", "-p", "-e"]);
        screen.contains("\x1b[38;") || (30..38).any(|code| screen.contains(&format!("\x1b[{code}m")))
    }
}
