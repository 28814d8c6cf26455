//! How much to read for a stream whose turn has come.
//!
//! This is To and Hamidzadeh, *Run-Time Optimization of Heterogeneous Media Access in a Multimedia Server*, sections III
//! and IV. A read is charged the overhead that follows it: the seek to the next stream, and the wait for that stream's
//! sector. Reading on for longer shortens the wait, until the sector is missed and a whole revolution is lost.
//!
//! Sizes are whole sectors, of whatever size the caller likes.

use std::str::FromStr;

use crate::choice::{InvalidChoice, named};

/// The paper's four strategies.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ReadSize {
    /// What the stream plays in the longest service period.
    Nom,
    /// As much as is safe and fits.
    Max,
    /// The most that leaves no rotational delay. As `Max` where the platter's angle is unknown.
    Zrot,
    /// The more efficient of `Max` and `Zrot`. As `Max` where the platter's angle is unknown.
    Opt,
}

/// One stream's buffer just before it is served.
#[derive(Clone, Copy, Debug)]
pub struct Buffer {
    pub capacity_sectors: u64,
    pub filled_sectors: u64,
    /// What the stream plays in the longest service period, rounded up.
    pub nominal_sectors: u64,
    /// What it plays in that period and in its own service, rounded up.
    pub minimum_sectors: u64,
}

/// The sizes that may be read. `least <= most` and `nominal <= most`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Bounds {
    /// Enough to last until the stream's next turn.
    pub least_sectors: u64,
    pub nominal_sectors: u64,
    /// Overruns no buffer and starves no other stream.
    pub most_sectors: u64,
}

impl Bounds {
    /// `slack_s` is how long every stream's service could be put off: the earliest time at which a buffer runs dry,
    /// less now and the longest service period. Each read uses some of it up, so work it out before every one.
    pub fn new(buffer: &Buffer, slack_s: f64, sector_s: f64) -> Self {
        let vacant_sectors = buffer.capacity_sectors.saturating_sub(buffer.filled_sectors);
        // The cast rounds down, and takes a negative slack to zero.
        let most_sectors = vacant_sectors.min(buffer.nominal_sectors.saturating_add((slack_s / sector_s) as u64));
        Self {
            // An empty buffer may want more than there is slack for. The nominal size still lasts until its next turn.
            least_sectors: buffer.minimum_sectors.saturating_sub(buffer.filled_sectors).min(most_sectors),
            nominal_sectors: buffer.nominal_sectors.min(most_sectors),
            most_sectors,
        }
    }
}

/// What follows a read, on a disk whose angle is known. All times but the delay are positive.
#[derive(Clone, Copy, Debug)]
pub struct Switch {
    pub sector_s: f64,
    pub rotation_s: f64,
    /// The overhead and the seek to the next stream.
    pub seek_s: f64,
    /// The rotational delay that would follow that seek, had nothing been read.
    pub delay_without_read_s: f64,
}

impl Switch {
    /// A sector that is missed by less is caught: the miss is rounding.
    const SLACK_S: f64 = 1e-9;

    /// The revolutions that are added to the delay by reading `sectors`.
    fn revolutions(&self, sectors: u64) -> f64 {
        ((sectors as f64 * self.sector_s - self.delay_without_read_s - Self::SLACK_S) / self.rotation_s).ceil()
    }

    /// The time for reading and waiting together, which is a staircase in the size.
    fn stair_s(&self, revolutions: f64) -> f64 {
        self.delay_without_read_s + revolutions * self.rotation_s
    }

    /// The part of a service that is spent reading.
    pub fn efficiency(&self, sectors: u64) -> f64 {
        sectors as f64 * self.sector_s / (self.seek_s + self.stair_s(self.revolutions(sectors)))
    }

    /// The largest size within `bounds` after which less than a sector passes before the next stream's.
    ///
    /// It is worked out directly, since one often exists in a range shorter than a track.
    pub fn largest_zero_rotation(&self, bounds: &Bounds) -> Option<u64> {
        let first_missed = self.revolutions(bounds.most_sectors.saturating_add(1));
        let sectors = ((self.stair_s(first_missed - 1.0) + Self::SLACK_S) / self.sector_s) as u64;
        (bounds.least_sectors.max(1)..=bounds.most_sectors).contains(&sectors).then_some(sectors)
    }
}

impl ReadSize {
    pub const ALL: [Self; 4] = [Self::Nom, Self::Max, Self::Zrot, Self::Opt];

    pub fn name(self) -> &'static str {
        match self {
            Self::Nom => "nom",
            Self::Max => "max",
            Self::Zrot => "zrot",
            Self::Opt => "opt",
        }
    }

    pub fn needs_angle(self) -> bool {
        matches!(self, Self::Zrot | Self::Opt)
    }

    /// `switch` is `None` where the platter's angle is unknown.
    pub fn sectors(self, bounds: &Bounds, switch: Option<&Switch>) -> u64 {
        let most = bounds.most_sectors;
        match (self, switch.and_then(|switch| Some((switch, switch.largest_zero_rotation(bounds)?)))) {
            (Self::Nom, _) => bounds.nominal_sectors,
            (Self::Zrot, Some((_, sectors))) => sectors,
            (Self::Opt, Some((switch, sectors))) if switch.efficiency(sectors) > switch.efficiency(most) => sectors,
            _ => most,
        }
    }
}

impl FromStr for ReadSize {
    type Err = InvalidChoice;

    fn from_str(text: &str) -> Result<Self, InvalidChoice> {
        named("read size", text.trim(), &Self::ALL, Self::name)
    }
}

/// Buffer discounting: whether streams that need `required_bytes` are admitted, if the part `discount` of the memory is
/// left out of the test. Admitted streams still share all of it, and so read more at a time.
///
/// The paper prints the discount where the rest belongs, which would admit nothing at no discount.
pub fn fits_discounted(required_bytes: f64, memory_bytes: u64, discount: f64) -> bool {
    (1.0 - discount.clamp(0.0, 1.0)) * memory_bytes as f64 >= required_bytes
}
