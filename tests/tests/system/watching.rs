//! What the commands show of a pool, on a terminal and in a pipe.

pub mod background;
mod metrics;
mod terminal;

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use rustix::process::Signal;
use tactfs_tests::clips;
use tactfs_tests::command::{Run, shell, tactfs};
use tactfs_tests::data::{MIB, noise};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{CONTINUOUS, set_attribute, set_class};

use self::background::Background;
use self::terminal::Terminal;

/// Runs `top`, and then says how it ended and whether the terminal's modes are as before.
const TOP: &str = "modes=$(stty -g); sh -c 'echo $$ >pid; exec tactfs top mount'; \
                   echo exit=$? restored=$(stty -g | grep -cxF $modes)";

/// Holds a reservation, a quarter of the way into a film.
fn viewer(pool: &Pool, name: &[u8]) -> File {
    let film = clips::bytes(clips::MATROSKA);
    let path = pool.write(OsStr::from_bytes(name), &film);
    pool.settle();
    let mut file = File::open(path).unwrap();
    set_class(&file, CONTINUOUS).unwrap();
    file.read_exact(&mut vec![0; film.len() / 4]).unwrap();
    file
}

#[track_caller]
fn assert_restored(terminal: &Terminal) {
    assert!(!terminal.await_text("exit=0 restored=1").contains("DISK"));
    assert_eq!(terminal.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
}

#[test]
fn top_shows_streams_in_any_size_of_terminal() {
    let pool = Pool::mounted();
    let _hostile = viewer(&pool, b"a\x1b[2J\x1b]2;title\x07\n\xff.mkv");
    let terminal = Terminal::open(&pool, 120, 24);
    terminal.enter(TOP);
    let screen = terminal.await_text("1 admitted");
    let row = screen.lines().find(|line| line.starts_with("playing")).unwrap();
    assert!(row.contains(&format!(" {} ", std::process::id())) && row.contains(" 0:01/0:1"), "{row}");
    assert!(row.ends_with("/a\\u{1b}[2J\\u{1b}]2;title\\u{7}\\n\u{fffd}.mkv"), "{row}");
    assert!(screen.contains("is online") && screen.contains("room for") && terminal.shows_colour());

    let tune = pool.write("tune", &noise(1, MIB));
    set_attribute(&tune, "user.tactfs.bitrate", "64k").unwrap();
    let listeners: Vec<File> = (0..200).map(|_| File::open(&tune).unwrap()).collect();
    listeners.iter().for_each(|file| set_class(file, CONTINUOUS).unwrap());
    terminal.await_text("201 admitted");
    terminal.press("End");
    assert!(terminal.await_text("; 0 more below").starts_with("STREAM"));
    terminal.press("Home");
    terminal.resize(2, 2);
    terminal.await_text("Po\nq");
    terminal.resize(40, 14);
    assert!(!terminal.await_text("/tune").contains("PID"));
    terminal.resize(100, 30);
    terminal.await_text("PID");
    terminal.press("q");
    assert_restored(&terminal);
}

#[test]
fn top_outlives_the_daemon_and_restores_the_terminal_however_it_ends() {
    let mut pool = Pool::mounted();
    let terminal = Terminal::open(&pool, 100, 24);
    terminal.enter(&format!("export NO_COLOR=1; {TOP}"));
    terminal.await_text("is online");
    assert!(!terminal.shows_colour());
    pool.crash();
    terminal.await_text("Waiting for the pool");
    pool.mount();
    terminal.await_text("is online");
    pool.signal(Signal::STOP);
    terminal.await_text("has not answered");
    terminal.press("C-c");
    assert_restored(&terminal);
    pool.signal(Signal::CONT);

    terminal.enter(TOP);
    terminal.await_text("is online");
    pool.run("kill $(<../pid)");
    assert_restored(&terminal);

    terminal.enter(TOP);
    terminal.await_text("is online");
    terminal.tmux(&["kill-pane"]);
    pool.run("while grep -qs '^State:.[RSD]' /proc/$(<../pid)/status; do sleep 0.05; done");
}

#[test]
fn nothing_but_text_goes_into_a_pipe() {
    let pool = Pool::mounted();
    let _viewer = viewer(&pool, b"film");
    let output =
        pool.run("exec 2>&1; tactfs top .; tactfs status .; tactfs inspect film; tactfs scrub .; tactfs wait .");
    assert!(!output.chars().any(|character| character.is_control() && character != '\n'), "{output:?}");
    assert!(output.lines().any(|line| line.starts_with("playing") && line.ends_with("/film")), "{output}");
    assert!(tactfs("top").arg(pool.scratch.root()).fails().contains("not on a tactfs mount"));
}

#[test]
fn inspect_draws_the_rate_and_the_turns_of_the_disks() {
    let pool = Pool::mounted();
    pool.write("film", &clips::bytes(clips::MATROSKA));
    pool.run("touch empty; truncate -s 1T sparse; echo end >>sparse; tactfs wait .");
    let picture = pool.run("tactfs inspect film");
    let row = |label: &str| picture.lines().find(|line| line.contains(label) && line.contains('█')).unwrap();
    let cells = |label: &str| row(label).chars().skip(13).step_by(3).take(12).collect::<String>();
    let mut turns = ["disk 0", "disk 1", "disk 2"].map(cells);
    turns.sort();
    assert_eq!(turns, ["··█··█··█··█", "·█··█··█··█·", "█··█··█··█··"], "{picture}");
    // The film has noise in two seconds of every five.
    assert_eq!(cells("Mbit/s").replace(|cell| cell != ' ', "#"), "##   ##   ##", "{picture}");
    assert!(picture.contains("in 1 run") && picture.contains("SECOND"));
    assert_eq!(pool.run("tactfs inspect empty"), "0 B, not timed, in 0 pieces\n");
    assert!(pool.run("tactfs inspect sparse").contains("··█ "));
}

#[test]
fn the_command_that_status_suggests_can_be_pasted() {
    let mut pool = Pool::on_images(&[64; 2]);
    pool.root = pool.scratch.path("it's$HOME;`x`");
    std::fs::create_dir(&pool.root).unwrap();
    tactfs("mkfs").args(["--force", "--label", "films"]).args(&pool.disks).succeeds();
    pool.disks.pop();
    pool.mount_with("degraded");
    let report = pool.run("tactfs status .");
    assert!(report.contains(" (films)\nstate:  degraded") && report.contains("Disk 1 is missing"), "{report}");
    let suggestion = report.lines().find(|line| line.trim().starts_with("tactfs ")).unwrap();
    pool.scratch.image("NEW", 64 * MIB as u64);
    shell(pool.scratch.root(), suggestion).succeeds();
    assert!(pool.run("tactfs status .").contains("state:  online\nstatus: All disks work"));
}

#[test]
fn long_work_shows_a_line_that_fits_and_is_cleared() {
    // The images lie in another pool, whose daemon is stopped to keep the work from ending.
    let drives = Pool::mounted();
    drives.run("truncate -s 64M disk");
    let mut pool = Pool::on_disks(vec![drives.path("disk")]);
    pool.mount();
    pool.write("file", &noise(1, MIB));
    pool.remount();
    let terminal = Terminal::open(&pool, 36, 10);
    for command in ["scrub", "wait"] {
        drives.signal(Signal::STOP);
        let mut starter = Background::start(tactfs("scrub").arg(&pool.root).stdout(Stdio::null()));
        eventually("the scrub has begun", || pool.run("tactfs status .").contains("work:   scrub"));
        terminal.enter(&format!("tactfs {command} mount; echo exit=$?"));
        assert_eq!(terminal.await_text("] scrub, ").trim().lines().count(), 1);
        drives.signal(Signal::CONT);
        assert!(!terminal.await_text("exit=0").contains("scrub, "));
        assert!(starter.0.wait().unwrap().success());
    }
    drop(terminal);
    pool.unmount();
}
