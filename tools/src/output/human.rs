//! Quantities as people read them.

const UNITS: [&str; 6] = ["", "K", "M", "G", "T", "P"];

pub fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1) {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}iB", bytes as f64 / 1024f64.powi(power as i32), UNITS[power]),
    }
}

/// As in `1:02:03`, or `2:03`.
pub fn clock(seconds: u64) -> String {
    match seconds / 3600 {
        0 => format!("{}:{:02}", seconds / 60, seconds % 60),
        hours => format!("{hours}:{:02}:{:02}", seconds / 60 % 60, seconds % 60),
    }
}

/// As in `1 file`, or `2 files`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Three significant digits, without trailing zeros.
pub fn rounded(value: f64) -> String {
    let scientific = format!("{value:.2e}");
    let value: f64 = scientific.parse().unwrap_or(value);
    if value == 0.0 || (1e-4..1e9).contains(&value) { value.to_string() } else { format!("{value:e}") }
}

pub fn time(seconds: f64) -> String {
    let units = [(7200.0, 3600.0, "h"), (120.0, 60.0, "min"), (1.0, 1.0, "s")];
    let (_, unit_s, name) = units.into_iter().find(|&(from_s, ..)| seconds >= from_s).unwrap_or((0.0, 1e-3, "ms"));
    format!("{} {name}", rounded(seconds / unit_s))
}

pub fn bitrate(bits_per_s: f64) -> String {
    let units = [(1e9, "G"), (1e6, "M")];
    let (unit, letter) = units.into_iter().find(|&(unit, _)| bits_per_s >= unit).unwrap_or((1e3, "k"));
    format!("{} {letter}bit/s", rounded(bits_per_s / unit))
}

pub fn percent(fraction: f64) -> String {
    format!("{}%", rounded(100.0 * fraction))
}

/// Spares the reader the digits of a chance that is below `negligible`.
pub fn chance(chance: f64, negligible: f64) -> String {
    if chance < negligible { format!("under {}", percent(negligible)) } else { percent(chance) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_printed_briefly() {
        assert_eq!([time(0.87467), time(1.8), time(1200.0), time(0.0)], ["875 ms", "1.8 s", "20 min", "0 ms"]);
        assert_eq!([rounded(2.348e-11), bitrate(25e6), percent(0.01)], ["2.35e-11", "25 Mbit/s", "1%"]);
    }
}
