use rand::prelude::*;

use super::*;

const PARCEL: u64 = 10;

fn source(ino: u64) -> Source {
    Source { ino: Ino(ino), generation: 1, base: 0 }
}

fn index() -> Index {
    Index::new(0..400, 1 << 20, 1 << 20)
}

fn claim(index: &mut Index, ino: u64, blocks: Range<u64>, rank: Option<Rank>) -> Vec<Place> {
    index.claim(source(ino), blocks, &|block| Wish { rank, blocks: block..block + PARCEL }, &|_| true)
}

fn fill(index: &mut Index, ino: u64, blocks: Range<u64>, rank: Option<Rank>) {
    for block in blocks.step_by(PARCEL as usize) {
        claim(index, ino, block..block + PARCEL, rank).into_iter().for_each(|place| index.end(&place, true));
    }
}

/// Fetches what is not there, and plays the rest from the cache.
fn watch(index: &mut Index, ino: u64, blocks: Range<u64>) {
    for block in blocks.step_by(PARCEL as usize) {
        index.set_awaited([(Ino(ino), block..block + PARCEL)].into_iter());
        fill(index, ino, block..block + PARCEL, None);
        index.held(source(ino), block..block + PARCEL).iter().for_each(|place| index.note_played(place));
    }
    index.set_awaited([].into_iter());
}

fn held_blocks(index: &Index, ino: u64) -> u64 {
    index.stretches(Ino(ino)).iter().map(|stretch| stretch.end - stretch.start).sum()
}

#[test]
fn films_that_are_seen_once_push_out_neither_what_is_kept_nor_a_popular_one_and_a_copy_adds_nothing() {
    let mut index = index();
    fill(&mut index, 1, 0..200, Some(Rank::Opening));
    (0..2).for_each(|_| watch(&mut index, 2, 0..100));
    watch(&mut index, 3, 0..1000);
    fill(&mut index, 4, 0..1000, None);
    assert_eq!([1, 2, 3, 4].map(|ino| held_blocks(&index, ino)), [200, 100, 100, 0]);
}

#[test]
fn what_is_kept_gives_way_only_to_a_higher_rank_and_leaves_a_quarter_to_films() {
    let mut index = index();
    fill(&mut index, 1, 0..1000, Some(Rank::Opening));
    fill(&mut index, 2, 0..100, Some(Rank::Opening));
    fill(&mut index, 3, 0..50, Some(Rank::Head));
    fill(&mut index, 4, 0..1000, Some(Rank::Metadata));
    watch(&mut index, 5, 0..1000);
    assert_eq!([1, 2, 3, 4, 5].map(|ino| held_blocks(&index, ino)), [50, 0, 50, 200, 100]);
}

#[test]
fn what_a_viewer_is_heading_for_stays() {
    let mut index = index();
    index.set_awaited([(Ino(1), 0..300), (Ino(2), 0..1000)].into_iter());
    fill(&mut index, 1, 0..300, None);
    fill(&mut index, 2, 0..1000, None);
    assert_eq!([1, 2].map(|ino| held_blocks(&index, ino)), [300, 100]);
}

#[test]
fn a_block_that_is_held_has_what_was_written_for_it_however_late_other_writes_land() {
    for seed in 0..20 {
        let (mut random, mut index) = (StdRng::seed_from_u64(seed), Index::new(0..400, 4000, 20_000));
        let (mut device, mut writing) = (HashMap::new(), Vec::<Place>::new());
        for _ in 0..2000 {
            let (ino, start) = (random.random_range(1..6), random.random_range(0..300));
            let blocks = start..start + random.random_range(1..30);
            match random.random_range(0..10) {
                0 => index.drop_of_file(Ino(ino), |_, own| !intersection(&own, &blocks).is_empty()),
                1 => index.set_awaited([(Ino(ino), start..start + 200)].into_iter()),
                2..5 => writing.extend(claim(
                    &mut index,
                    ino,
                    blocks.clone(),
                    Rank::ALL.get(random.random_range(2..9)).copied(),
                )),
                _ if !writing.is_empty() => {
                    let (place, is_written) =
                        (writing.swap_remove(random.random_range(0..writing.len())), random.random_bool(0.9));
                    device.extend(
                        (place.at..).zip(place.blocks.clone().map(|block| is_written.then_some((place.source, block)))),
                    );
                    index.end(&place, is_written);
                }
                _ => {}
            }
            for place in index.held(source(ino), blocks) {
                assert!(
                    (place.at..).zip(place.blocks.clone()).all(|(at, block)| device[&at] == Some((source(ino), block)))
                );
                index.note_played(&place);
            }
            assert!(index.usage_from(Rank::Film).is_within(index.limit, 4));
        }
        let mut again = Index::new(0..400, 4000, 20_000);
        index.entries().for_each(|entry| again.load(&entry));
        assert!((1..6).all(|ino| again.stretches(Ino(ino)) == index.stretches(Ino(ino))));
    }
}
