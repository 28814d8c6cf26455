//! Prints each file's time map, and how fast it is scanned from memory in pushes of 128 KiB.

use std::time::Instant;

use tactfs_media::Scanner;

const PUSH_BYTES: usize = 128 << 10;
const RUNS: usize = 5;

fn scan(file: &[u8]) -> Scanner {
    let mut scanner = Scanner::new();
    for (index, bytes) in file.chunks(PUSH_BYTES).enumerate() {
        scanner.push((index * PUSH_BYTES) as u64, bytes);
    }
    scanner
}

fn main() -> std::io::Result<()> {
    for path in std::env::args().skip(1) {
        let file = std::fs::read(&path)?;
        let timed_scan = |_| {
            let start = Instant::now();
            std::hint::black_box(scan(&file));
            start.elapsed().as_secs_f64()
        };
        let best_s = (0..RUNS).map(timed_scan).fold(f64::MAX, f64::min);
        let speed = file.len() as f64 / best_s / 1e9;
        println!("{path}: {speed:.1} GB/s, {:?}", scan(&file).finish(file.len() as u64));
    }
    Ok(())
}
