//! Runs the unchanged engine so that a seed replays it exactly.
//!
//! Its threads are real, but only one runs at a time. The seed says which, and also supplies all random bytes; time is
//! simulated, so waiting costs nothing. That is done beneath every library, by standing in for a few functions of the C
//! library. Each seed has a process to itself, since threads outside the simulation must share no lock with those in it.

mod libc_hooks;
mod threads;

use std::fmt::Debug;
use std::process::{Command, exit};
use std::{env, panic, thread};

const SEED_VARIABLE: &str = "TACTFS_SIMULATED_SEED";
const OUTCOME_MARK: &str = "outcome: ";

/// Runs `body` once for each seed, and returns the outcomes as text. A test may call this only once, and before anything else.
pub fn simulate<T: Debug + Send + 'static>(seeds: impl IntoIterator<Item = u64>, body: fn(u64) -> T) -> Vec<String> {
    if let Ok(seed) = env::var(SEED_VARIABLE) {
        run_here(seed.parse().unwrap(), body);
    }
    seeds.into_iter().map(run_in_child).collect()
}

fn run_in_child(seed: u64) -> String {
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", thread::current().name().unwrap(), "--nocapture"]).env(SEED_VARIABLE, seed.to_string());
    let output = child.output().unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let outcome = printed.rsplit_once(OUTCOME_MARK).filter(|_| output.status.success());
    outcome.unwrap_or_else(|| panic!("seed {seed}, {}:\n{printed}{errors}", output.status)).1.trim().into()
}

fn run_here<T: Debug + Send + 'static>(seed: u64, body: fn(u64) -> T) -> ! {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |cause| {
        if !tactfs_layout::containment::is_panic_contained() {
            report(cause);
            exit(1);
        }
    }));
    // The engine starts a thread for each core, and a seed must replay on any machine.
    let mut one_core = rustix::thread::CpuSet::new();
    one_core.set(rustix::thread::sched_getcpu());
    rustix::thread::sched_setaffinity(None, &one_core).unwrap();
    // A thread that is woken would otherwise push aside the one that is still handing over to it.
    libc_hooks::forbid_preemption_on_waking();
    threads::begin(seed);
    // A new thread draws its hash maps' keys anew.
    let outcome = thread::spawn(move || body(seed)).join().unwrap();
    println!("{OUTCOME_MARK}{outcome:?}");
    exit(0)
}
