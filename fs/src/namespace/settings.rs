//! The `user.tactfs.*` attributes, as text.

use tactfs_layout::inode::{HandleClass, Settings, Stripe};

use crate::error::{Error, Result};

pub(crate) const PREFIX: &[u8] = b"user.tactfs.";
/// Belongs to a descriptor, not to a file, so it is never stored or listed.
pub(crate) const HANDLE: &[u8] = b"user.tactfs.handle";

/// In the order of their numbers in the ioctl.
pub(crate) const CLASSES: [(HandleClass, &str); 3] =
    [(HandleClass::Auto, "auto"), (HandleClass::Continuous, "continuous"), (HandleClass::Discrete, "discrete")];
const BITS_PER_S: std::ops::RangeInclusive<f64> = 1e3..=1e12;

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Setting {
    Bitrate,
    Class,
    Copies,
    Stripe,
}

/// Shells and C programs often leave a newline or a NUL at the end.
fn text(value: &[u8]) -> &str {
    std::str::from_utf8(value).unwrap_or("").trim_matches(|c: char| c.is_ascii_whitespace() || c == '\0')
}

pub(crate) fn parse_class(value: &[u8]) -> Result<HandleClass> {
    let found = CLASSES.iter().find(|(_, name)| *name == text(value));
    found.map(|(class, _)| *class).ok_or(Error::Invalid("a class is auto, continuous or discrete"))
}

pub(crate) fn class_name(class: HandleClass) -> &'static str {
    CLASSES.iter().find(|(candidate, _)| *candidate == class).map_or("", |(_, name)| name)
}

fn parse_bitrate(value: &str) -> Option<u64> {
    let digits = value.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match &value[digits.len()..] {
        "" => 1.0,
        "k" | "K" => 1e3,
        "m" | "M" => 1e6,
        "g" | "G" => 1e9,
        _ => return None,
    };
    let bits_per_s = digits.parse::<f64>().ok()? * unit;
    BITS_PER_S.contains(&bits_per_s).then_some(bits_per_s.round() as u64)
}

fn parse_stripe(value: &str) -> Option<Stripe> {
    let count = || value.parse().ok().filter(|count| (1..=Stripe::MAX_FRAGMENTS).contains(count));
    if value == "none" { Some(Stripe::OneDisk) } else { count().map(Stripe::Fragments) }
}

impl Setting {
    pub const ALL: [Self; 4] = [Self::Bitrate, Self::Class, Self::Copies, Self::Stripe];

    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Bitrate => b"user.tactfs.bitrate",
            Self::Class => b"user.tactfs.class",
            Self::Copies => b"user.tactfs.copies",
            Self::Stripe => b"user.tactfs.stripe",
        }
    }

    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|setting| setting.name() == name)
    }

    /// The value, if one has been set or inherited.
    pub fn get(self, settings: &Settings) -> Option<String> {
        match self {
            Self::Bitrate => settings.bits_per_s.map(|rate| rate.to_string()),
            Self::Class => settings.class.map(|class| class_name(class).into()),
            Self::Copies => settings.copies.map(|copies| copies.to_string()),
            Self::Stripe => settings.stripe.map(|stripe| match stripe {
                Stripe::Fragments(count) => count.to_string(),
                Stripe::OneDisk => "none".into(),
            }),
        }
    }

    /// The value in force, in a pool whose files usually have `copies`.
    pub fn effective(self, settings: &Settings, copies: u8) -> Option<String> {
        let (class, stripe) = (Some(HandleClass::Auto), Some(Stripe::Fragments(1)));
        self.get(settings).or_else(|| self.get(&Settings { class, stripe, copies: Some(copies), bits_per_s: None }))
    }

    /// `None` goes back to the default.
    pub fn set(self, settings: &mut Settings, value: Option<&[u8]>) -> Result<()> {
        fn parsed<T>(value: Option<&[u8]>, parse: impl Fn(&str) -> Option<T>, rule: &'static str) -> Result<Option<T>> {
            value.map(|value| parse(text(value)).ok_or(Error::Invalid(rule))).transpose()
        }
        match self {
            Self::Bitrate => {
                settings.bits_per_s = parsed(value, parse_bitrate, "a bit rate is from 1k to 1000G, such as 8M")?
            }
            Self::Class => settings.class = value.map(parse_class).transpose()?,
            Self::Copies => {
                settings.copies = parsed(
                    value,
                    |copies| copies.parse().ok().filter(|copies| matches!(copies, 1 | 2)),
                    "copies are 1 or 2",
                )?
            }
            Self::Stripe => settings.stripe = parsed(value, parse_stripe, "a stripe is none, or 1 to 3600 fragments")?,
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_rates_are_read_as_people_write_them() {
        for (value, expected) in [("8M", 8_000_000), ("1.5m\n", 1_500_000), ("128k\0", 128_000), (" 64000", 64_000)] {
            assert_eq!(parse_bitrate(text(value.as_bytes())), Some(expected));
        }
        for value in ["", "0", "-8M", "8MB", "NaN", "inf", "1e30", "8,5M", "M", "\u{ff18}M"] {
            assert_eq!(parse_bitrate(value), None, "{value}");
        }
    }
}
