//! How many bytes each second of a stream takes.

use std::sync::Arc;

use rand::prelude::*;
use rand_distr::Gamma;
use tactfs_qos::admission::Demand;

#[derive(Clone, Debug)]
pub enum Media {
    /// Gamma-distributed. The size stays the same through a scene, whose length is random with a mean of `scene_s`;
    /// 1 makes every second independent.
    Modelled { mean_bytes: f64, sd_bytes: f64, scene_s: f64 },
    /// The seconds of a real file, played in a loop from a random place.
    Recorded(Arc<[u64]>),
}

impl Media {
    pub fn independent(mean_bytes: f64, sd_bytes: f64) -> Self {
        Self::Modelled { mean_bytes, sd_bytes, scene_s: 1.0 }
    }

    pub fn bytes_per_s(&self) -> f64 {
        match self {
            Self::Modelled { mean_bytes, .. } => *mean_bytes,
            Self::Recorded(sizes) => sizes.iter().map(|&size| size as f64).sum::<f64>() / sizes.len().max(1) as f64,
        }
    }

    /// What admission would fit to a long title of this kind.
    pub fn demand(&self) -> Demand {
        match *self {
            Self::Recorded(ref sizes) => Demand::from_fragments(sizes),
            Self::Modelled { mean_bytes, sd_bytes, scene_s } => Demand::with_scenes(mean_bytes, sd_bytes, scene_s),
        }
    }
}

/// The sizes of one stream's fragments.
pub(crate) struct Sizes<'a> {
    media: &'a Media,
    fragment_s: f64,
    random: SmallRng,
    /// `None` for a constant rate.
    gamma: Option<Gamma<f64>>,
    bytes_per_s: f64,
    position_s: f64,
}

impl<'a> Sizes<'a> {
    pub fn new(media: &'a Media, fragment_s: f64, mut random: SmallRng) -> Self {
        let (gamma, mean_bytes, position_s) = match *media {
            Media::Modelled { mean_bytes, sd_bytes, .. } => {
                let gamma = Gamma::new((mean_bytes / sd_bytes).powi(2), sd_bytes.powi(2) / mean_bytes);
                (gamma.ok().filter(|_| sd_bytes > 1e-6 * mean_bytes), mean_bytes, 0.0)
            }
            Media::Recorded(ref sizes) => (None, 0.0, random.random_range(0..sizes.len().max(1)) as f64),
        };
        let bytes_per_s = gamma.map_or(mean_bytes, |gamma| gamma.sample(&mut random));
        Self { media, fragment_s, random, gamma, bytes_per_s, position_s }
    }

    /// The sum over the seconds, and parts of seconds, that the next fragment covers.
    pub fn next_bytes(&mut self) -> u64 {
        let (end_s, mut bytes) = (self.position_s + self.fragment_s, 0.0);
        while self.position_s < end_s {
            if self.position_s.fract() == 0.0 {
                self.begin_second();
            }
            let until_s = end_s.min(self.position_s.floor() + 1.0);
            bytes += self.bytes_per_s * (until_s - std::mem::replace(&mut self.position_s, until_s));
        }
        (bytes.round() as u64).max(1)
    }

    fn begin_second(&mut self) {
        match (self.media, self.gamma) {
            (Media::Recorded(sizes), _) => self.bytes_per_s = sizes[self.position_s as usize % sizes.len()] as f64,
            (Media::Modelled { scene_s, .. }, Some(gamma)) if self.random.random::<f64>() * scene_s < 1.0 => {
                self.bytes_per_s = gamma.sample(&mut self.random);
            }
            _ => {}
        }
    }
}
