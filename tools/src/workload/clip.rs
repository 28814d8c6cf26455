//! Variable-rate Matroska clips, any part of which can be computed from a seed.
//!
//! Each second is one cluster of equal frames. A frame is noise, declared as a tiny uncompressed picture whose surplus
//! bytes decoders ignore, so real players show snow and a filesystem that compresses gains nothing.

use std::ops::Range;

use rand::prelude::*;
use rand_distr::StandardNormal;

const FRAMES_PER_S: u64 = 25;
const PICTURE: (u64, u64) = (32, 18);
const SCENE_SECONDS: Range<usize> = 2..9;
/// The deviation of the logarithm of a scene's rate.
const SCENE_SPREAD: f64 = 0.35;
const CLUSTER_HEADER_BYTES: u64 = 29;
const BLOCK_HEADER_BYTES: u64 = 13;
const UNKNOWN_SIZE: u64 = (1 << 56) - 1;

/// Fills `buffer` with the bytes at `offset` of an endless file of noise.
pub fn fill_with_noise(seed: u64, offset: u64, buffer: &mut [u8]) {
    let word = |index: u64| {
        let mixed = (index ^ seed.rotate_right(24)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9).to_le_bytes()
    };
    let first_whole = offset.div_ceil(8);
    let (head, rest) = buffer.split_at_mut(buffer.len().min((first_whole * 8 - offset) as usize));
    head.copy_from_slice(&word(offset / 8)[(offset % 8) as usize..][..head.len()]);
    let (words, tail) = rest.as_chunks_mut::<8>();
    for (bytes, index) in words.iter_mut().zip(first_whole..) {
        *bytes = word(index);
    }
    tail.copy_from_slice(&word(first_whole + words.len() as u64)[..tail.len()]);
}

/// Sizes always take eight bytes, which makes every header's length a constant.
fn opening(id: u32, size: u64) -> Vec<u8> {
    [&id.to_be_bytes()[id.leading_zeros() as usize / 8..], &(size | 1 << 56).to_be_bytes()].concat()
}

fn element(id: u32, body: &[u8]) -> Vec<u8> {
    [&opening(id, body.len() as u64), body].concat()
}

fn number(id: u32, value: u64) -> Vec<u8> {
    element(id, &value.to_be_bytes())
}

fn file_header(seconds: u32) -> Vec<u8> {
    let ebml = [element(0x4282, b"matroska"), number(0x4287, 2), number(0x4285, 2)];
    let info = [number(0x2a_d7b1, 1_000_000), element(0x4489, &(f64::from(seconds) * 1e3).to_be_bytes())];
    let video = [number(0xb0, PICTURE.0), number(0xba, PICTURE.1), element(0x2e_b524, b"Y800")];
    let track = [
        number(0xd7, 1),
        number(0x73c5, 1),
        number(0x83, 1),
        number(0x23_e383, 1_000_000_000 / FRAMES_PER_S),
        element(0x86, b"V_UNCOMPRESSED"),
        element(0xe0, &video.concat()),
    ];
    let tracks = element(0x1654_ae6b, &element(0xae, &track.concat()));
    let segment = opening(0x1853_8067, UNKNOWN_SIZE);
    [element(0x1a45_dfa3, &ebml.concat()), segment, element(0x1549_a966, &info.concat()), tracks].concat()
}

fn cluster_header(second: u64, cluster_bytes: u64) -> Vec<u8> {
    let timestamp = number(0xe7, second * 1000);
    [opening(0x1f43_b675, cluster_bytes - CLUSTER_HEADER_BYTES + timestamp.len() as u64), timestamp].concat()
}

fn block_header(frame: u64, block_bytes: u64) -> Vec<u8> {
    let [high, low] = ((frame * 1000 / FRAMES_PER_S) as u16).to_be_bytes();
    let track_time_and_keyframe = vec![0x81, high, low, 0x80];
    [opening(0xa3, block_bytes - BLOCK_HEADER_BYTES + 4), track_time_and_keyframe].concat()
}

#[derive(Clone)]
pub struct Clip {
    seed: u64,
    header: Vec<u8>,
    /// Where each second's cluster starts, and then the end of the file.
    starts: Vec<u64>,
}

impl Clip {
    pub fn new(seed: u64, bits_per_s: u64, seconds: u32) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let scenes = std::iter::repeat_with(|| {
            let weight = (random.sample::<f64, _>(StandardNormal).clamp(-2.0, 2.0) * SCENE_SPREAD).exp();
            std::iter::repeat_n(weight, random.random_range(SCENE_SECONDS))
        });
        let weights: Vec<f64> = scenes.flatten().take(seconds as usize).collect();
        let bytes_per_weight = bits_per_s as f64 / 8.0 * f64::from(seconds) / weights.iter().sum::<f64>();
        let header = file_header(seconds);
        let mut starts = vec![header.len() as u64];
        for (second, weight) in weights.into_iter().enumerate() {
            let frame_bytes = ((weight * bytes_per_weight) as u64 / FRAMES_PER_S).max(PICTURE.0 * PICTURE.1);
            starts.push(starts[second] + CLUSTER_HEADER_BYTES + FRAMES_PER_S * (BLOCK_HEADER_BYTES + frame_bytes));
        }
        Self { seed, header, starts }
    }

    /// Where each second starts, counting the header in the first, and then the end of the file.
    pub fn time_map(&self) -> Vec<u64> {
        [&[0], &self.starts[1..]].concat()
    }

    pub fn size_bytes(&self) -> u64 {
        self.starts[self.starts.len() - 1]
    }

    /// Fills `buffer` with the clip's bytes at `offset`.
    pub fn fill(&self, offset: u64, buffer: &mut [u8]) {
        fill_with_noise(self.seed, offset, buffer);
        let end = offset + buffer.len() as u64;
        let mut overlay = |at: u64, bytes: &[u8]| {
            let (from, to) = (at.max(offset), end.min(at + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - at) as usize..(to - at) as usize];
                buffer[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
        };
        overlay(0, &self.header);
        let first_second = self.starts.partition_point(|&start| start <= offset).saturating_sub(1);
        let clusters = self.starts.windows(2).enumerate().skip(first_second);
        for (second, cluster) in clusters.take_while(|(_, cluster)| cluster[0] < end) {
            let cluster_bytes = cluster[1] - cluster[0];
            overlay(cluster[0], &cluster_header(second as u64, cluster_bytes));
            let block_bytes = (cluster_bytes - CLUSTER_HEADER_BYTES) / FRAMES_PER_S;
            let blocks =
                (0..FRAMES_PER_S).map(|frame| (frame, cluster[0] + CLUSTER_HEADER_BYTES + frame * block_bytes));
            for (frame, at) in blocks.filter(|&(_, at)| at < end && at + BLOCK_HEADER_BYTES > offset) {
                overlay(at, &block_header(frame, block_bytes));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_way_of_cutting_a_clip_gives_the_same_bytes() {
        let clip = Clip::new(7, 500_000, 4);
        let mut whole = vec![0; clip.size_bytes() as usize];
        clip.fill(0, &mut whole);
        for step in [3, 11, 4097] {
            let mut pieced = vec![0; whole.len()];
            pieced.chunks_mut(step).enumerate().for_each(|(index, piece)| clip.fill((index * step) as u64, piece));
            assert!(pieced == whole, "in pieces of {step}");
        }
    }

    #[test]
    fn the_rate_varies_about_its_mean() {
        let clip = Clip::new(1, 8_000_000, 100);
        assert!(clip.size_bytes().abs_diff(100_000_000) < 100_000);
        assert!(clip.time_map().windows(2).any(|second| second[1] - second[0] > 1_300_000));
    }
}
