//! The read sizes against a search of every size, on a platter counted in whole ticks.

use proptest::prelude::*;
use tactfs_qos::read_size::{Bounds, Buffer, ReadSize, Switch, fits_discounted};

const TICK_S: f64 = 1.3e-5;
const SECTOR_TICKS: u64 = 4;
const SECTOR_S: f64 = SECTOR_TICKS as f64 * TICK_S;

fn config() -> ProptestConfig {
    let rng_seed = prop::test_runner::RngSeed::Fixed(4);
    ProptestConfig { cases: 5000, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn zrot_and_opt_choose_what_a_search_finds(
        track_sectors in 2..130_u64,
        phase in 0..10_000_u64,
        seek_ticks in 1..1500_u64,
        least in 0..300_u64,
        range in 0..400_u64,
    ) {
        let (rotation_ticks, most) = (track_sectors * SECTOR_TICKS, least + range);
        let wait_ticks = |sectors: u64| (phase + sectors * (rotation_ticks - SECTOR_TICKS)) % rotation_ticks;
        let efficiency = |sectors: u64| {
            let read_ticks = sectors * SECTOR_TICKS;
            read_ticks as f64 / (read_ticks + seek_ticks + wait_ticks(sectors)) as f64
        };
        let bounds = Bounds { least_sectors: least, nominal_sectors: least, most_sectors: most };
        let switch = Switch {
            sector_s: SECTOR_S,
            rotation_s: rotation_ticks as f64 * TICK_S,
            seek_s: seek_ticks as f64 * TICK_S,
            delay_without_read_s: wait_ticks(0) as f64 * TICK_S,
        };

        let zero_rotation = (least.max(1)..=most).rfind(|&sectors| wait_ticks(sectors) < SECTOR_TICKS);
        prop_assert_eq!(switch.largest_zero_rotation(&bounds), zero_rotation);
        prop_assert_eq!(ReadSize::Zrot.sectors(&bounds, Some(&switch)), zero_rotation.unwrap_or(most));

        let chosen = ReadSize::Opt.sectors(&bounds, Some(&switch));
        let best = (least..=most).map(efficiency).fold(0.0, f64::max);
        prop_assert!((least..=most).contains(&chosen) && efficiency(chosen) > best - 1e-12);
        prop_assert!((switch.efficiency(chosen) - efficiency(chosen)).abs() < 1e-9);
    }

    #[test]
    fn the_bounds_are_the_extremes_of_the_sizes_that_may_be_read(
        nominal in 1..100_u64,
        margin in 1..20_u64,
        spare in 0..300_u64,
        filled in 0..420_u64,
        slack_ticks in -500..1500_i64,
    ) {
        let (minimum, capacity) = (nominal + margin, nominal + margin + spare);
        let filled = filled.min(capacity);
        let buffer = Buffer {
            capacity_sectors: capacity,
            filled_sectors: filled,
            nominal_sectors: nominal,
            minimum_sectors: minimum,
        };
        let bounds = Bounds::new(&buffer, (slack_ticks as f64 + 0.5) * TICK_S, SECTOR_S);

        let is_safe = |sectors: u64| sectors <= nominal || ((sectors - nominal) * SECTOR_TICKS) as i64 <= slack_ticks;
        let allowed = || (0..=capacity - filled).filter(|&sectors| is_safe(sectors));
        prop_assert_eq!(Some(bounds.most_sectors), allowed().max());
        let least = allowed().find(|sectors| filled + sectors >= minimum);
        prop_assert_eq!(bounds.least_sectors, least.unwrap_or(bounds.most_sectors));

        prop_assert_eq!(ReadSize::Nom.sectors(&bounds, None), nominal.min(capacity - filled));
        for without_angle in [ReadSize::Max, ReadSize::Zrot, ReadSize::Opt] {
            prop_assert_eq!(without_angle.sectors(&bounds, None), bounds.most_sectors);
        }
    }
}

#[test]
fn a_quarter_off_16_mb_leaves_12() {
    assert!(fits_discounted(12e6, 16_000_000, 0.25) && !fits_discounted(12.1e6, 16_000_000, 0.25));
    assert!(fits_discounted(16e6, 16_000_000, 0.0));
    assert!(!fits_discounted(1.0, 16_000_000, f64::NAN) && !fits_discounted(f64::NAN, 16_000_000, 0.0));
}
