//! The waits that viewers and recorders have seen.

use std::io::{self, Write};

use tactfs_fs::report::{RecentStall, Stalls};

use crate::output::{escape, human, table};

const SHOWN: usize = 5;

fn explain(stall: &RecentStall) -> String {
    match (&*stall.total.cause, stall.disk) {
        (_, Some(disk)) => format!("disk {disk} was slow or out"),
        ("daemon", _) => "tactfs itself was held up".into(),
        ("unreserved", _) => "it had no reservation".into(),
        ("start", _) => "a slow start or seek".into(),
        ("waking", _) => "disks had to spin up".into(),
        ("load", _) => "the disks were too busy".into(),
        (cause, _) => escape::printable(cause),
    }
}

pub fn write(out: &mut impl Write, Stalls { stalls, recent_stalls }: &Stalls) -> io::Result<()> {
    if recent_stalls.is_empty() {
        return Ok(());
    }
    let seconds: f64 = stalls.iter().map(|total| total.seconds).sum();
    writeln!(out, "\nStreams have stalled for {seconds:.1} s in all. The latest:")?;
    let rows = recent_stalls.iter().take(SHOWN).map(|stall| {
        let (ago, length) = (human::clock(stall.ended_s_ago as u64), format!("{:.1} s", stall.total.seconds));
        [ago, length, explain(stall), escape::printable(&stall.name.path)]
    });
    table::write(out, ["AGO", "FOR", "CAUSE", "PATH"], rows.collect())
}
