//! Reads quantities as people type them. Every parser gives a finite number that is not negative.

mod number;

use std::ops::RangeInclusive;

pub type Parsed<T> = Result<T, String>;

/// `factor` says what one of a unit is worth. With no unit, a number that `is_whole` can have no fraction.
fn quantity(text: &str, is_whole: bool, expected: &str, factor: impl Fn(&str) -> Option<f64>) -> Parsed<f64> {
    let (digits, unit) = number::split(text.trim());
    let expected = || format!("expected {expected}");
    let number = number::read(digits, is_whole && unit.is_empty()).map_err(|cause| cause.unwrap_or_else(expected))?;
    factor(unit).map(|factor| number * factor).filter(|value| value.is_finite()).ok_or_else(expected)
}

pub fn within(value: f64, range: RangeInclusive<f64>, rule: &str) -> Parsed<f64> {
    if range.contains(&value) { Ok(value) } else { Err(rule.into()) }
}

/// `k`, `M` and so on as powers of `base`, or with `i` of 1024.
fn prefix(letters: &str, base: f64) -> Option<f64> {
    let lower = letters.to_ascii_lowercase();
    let (letter, base) =
        lower.strip_suffix('i').filter(|rest| !rest.is_empty()).map_or((&*lower, base), |rest| (rest, 1024.0));
    ["", "k", "m", "g", "t", "p"].iter().position(|candidate| *candidate == letter).map(|power| base.powi(power as i32))
}

fn without_ending<'a>(unit: &'a str, endings: &[&str]) -> Option<&'a str> {
    let lower = unit.to_ascii_lowercase();
    endings.iter().find(|ending| lower.ends_with(*ending)).map(|ending| &unit[..unit.len() - ending.len()])
}

/// A parser of whole numbers in `range`.
pub fn count(range: RangeInclusive<usize>) -> impl Fn(&str) -> Parsed<usize> + Clone {
    move |text| {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        let number = quantity(text, true, &expected, |unit| prefix(unit, 1000.0))?;
        let is_whole = (number - number.round()).abs() < 1e-6;
        Some(number.round() as usize)
            .filter(|count| is_whole && range.contains(count))
            .ok_or(format!("expected {expected}"))
    }
}

/// Reads `4G`, `1.5 GiB` or `4096`. As for disks and mount options, all units are powers of 1024.
pub fn binary_size(text: &str) -> Parsed<u64> {
    let upper = text.trim().to_ascii_uppercase();
    let digits = upper.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = &upper[digits.len()..];
    let unit = unit.strip_suffix("IB").filter(|prefix| !prefix.is_empty()).or(unit.strip_suffix('B')).unwrap_or(unit);
    let power = ["", "K", "M", "G", "T", "P"].iter().position(|candidate| *candidate == unit);
    let bytes = digits.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    let bytes = bytes.filter(|bytes| (0.0..=(1u64 << 56) as f64).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| format!("{text:?} is not a size; write it as in 512M or 4G"))
}

/// As in dd, `kB` is 1000 bytes while `K` and `KiB` are 1024.
pub fn bytes(text: &str) -> Parsed<f64> {
    quantity(text, true, "a size such as 600000, 600kB or 4MiB", |unit| {
        without_ending(unit, &["bytes", "byte", "b"]).map_or(prefix(unit, 1024.0), |letters| prefix(letters, 1000.0))
    })
}

/// The size of one read.
pub fn read_bytes(text: &str) -> Parsed<f64> {
    within(bytes(text)?, 1.0..=1e10, "a size here is from 1 byte to 10 GB")
}

pub fn deviation_bytes(text: &str) -> Parsed<f64> {
    within(bytes(text)?, 0.0..=1e10, "a standard deviation is at most 10 GB")
}

/// As the mount option `cache` reads it: every unit is a power of 1024.
pub fn cache_bytes(text: &str) -> Parsed<u64> {
    let factor = |unit: &str| binary_size(&format!("1{unit}")).ok().map(|bytes| bytes as f64);
    let bytes = quantity(text, true, "a size such as 512M or 4G", factor)?;
    within(bytes, 0.0..=(1u64 << 46) as f64, "memory is at most 64T").map(|bytes| bytes as u64)
}

/// The bits in one of a unit such as `Mbit/s`, `Mbps` or `MB/s`.
fn bits_in(unit: &str) -> Option<f64> {
    let amount = without_ending(unit, &["/sec", "/s", "ps"]);
    // `MB` is a size, and in `MBPS` the capital says nothing.
    let is_clear = amount.is_some() && !unit.ends_with("PS");
    let amount = amount.unwrap_or(unit);
    let bits = without_ending(amount, &["bits", "bit"]).or(amount.strip_suffix('b')).map(|letters| (letters, 1.0));
    let bytes = without_ending(amount, &["bytes", "byte"]).or(amount.strip_suffix('B').filter(|_| is_clear));
    bits.or(bytes.map(|letters| (letters, 8.0))).and_then(|(letters, bits)| Some(prefix(letters, 1000.0)? * bits))
}

pub fn bits_per_s(text: &str) -> Parsed<f64> {
    let factor = |unit: &str| prefix(unit, 1000.0).or_else(|| bits_in(unit));
    let rate = quantity(text, true, "a bit rate such as 25M, 25 Mbit/s, 320kbps or 3 MB/s", factor)?;
    within(rate, 1e3..=1e12, "a bit rate is from 1k to 1000G; for megabits write 25M")
}

/// The unit must say whether it means bits or bytes.
pub fn bytes_per_s(text: &str) -> Parsed<f64> {
    quantity(text, false, "a rate with its unit, such as \"250 MB/s\"", bits_in).map(|bits_per_s| bits_per_s / 8.0)
}

fn seconds_in(unit: &str) -> Option<f64> {
    Some(match unit.to_lowercase().as_str() {
        "us" | "\u{b5}s" | "\u{3bc}s" => 1e-6,
        "ms" | "msec" => 1e-3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86400.0,
        _ => return None,
    })
}

/// Reads `90min`, `1.5 h` or `1h 30min`.
pub fn seconds_with_unit(text: &str) -> Parsed<f64> {
    let (mut rest, mut seconds) = (text.trim(), 0.0);
    loop {
        let (_, unit) = number::split(rest);
        let next = &unit[unit.find(|c: char| c.is_ascii_digit()).unwrap_or(unit.len())..];
        let part = &rest[..rest.len() - next.len()];
        seconds += quantity(part, false, "a time with its unit, such as 90min, 1.8s or 15ms", seconds_in)?;
        if next.is_empty() {
            return within(seconds, 0.0..=1e9, "a time is at most 30 years");
        }
        rest = next;
    }
}

/// With no unit, seconds.
pub fn seconds(text: &str) -> Parsed<f64> {
    if number::split(text).1.is_empty() { seconds_with_unit(&format!("{text} s")) } else { seconds_with_unit(text) }
}

/// A number of rounds, or the time that they play.
pub fn rounds(text: &str) -> Parsed<u32> {
    const MOST: usize = 100_000_000;
    let by_time = || within(seconds_with_unit(text)?.round(), 1.0..=MOST as f64, "a time here is from 1s to 3 years");
    let unit = number::split(text).1;
    let is_count = unit.is_empty() || unit == "M" || unit.eq_ignore_ascii_case("k");
    if is_count { count(1..=MOST)(text).map(|rounds| rounds as u32) } else { by_time().map(|rounds| rounds as u32) }
}

/// Reads `20`, `20/s` or `600/min`.
pub fn per_second(text: &str) -> Parsed<f64> {
    let factor = |unit: &str| {
        let (letters, period) = unit.split_once('/').unwrap_or((unit, "s"));
        Some(prefix(letters.trim(), 1000.0)? / seconds_in(period.trim())?)
    };
    within(
        quantity(text, false, "a rate such as 20, 2.5/s or 600/min", factor)?,
        0.0..=1e6,
        "a rate is at most 1000000/s",
    )
}

/// Reads `0.3` or `30%`.
pub fn fraction(text: &str) -> Parsed<f64> {
    let percent =
        quantity(text, false, "a fraction such as 0.01 or 1%", |unit| matches!(unit, "" | "%").then_some(1.0))?;
    let fraction = if text.trim_end().ends_with('%') { percent / 100.0 } else { percent };
    within(fraction, 0.0..=1.0, "a fraction is from 0 to 1, or from 0% to 100%")
}

pub fn risk(text: &str) -> Parsed<f64> {
    let rule = "a risk is from 1e-12 to 0.99, such as 0.01 or 1%; no disk can promise a risk of 0";
    within(fraction(text)?, 1e-12..=0.99, rule)
}

#[cfg(test)]
mod tests;
