//! `mkfs --metadata`, through the commands.

use tactfs_tests::clips;
use tactfs_tests::command::{Run, tactfs};
use tactfs_tests::data::{MIB, assert_holds};
use tactfs_tests::layout::Layout;
use tactfs_tests::pool::Pool;

/// Disks 0 and 1 are for data. Gives what mkfs said too.
fn with_metadata_disks(count: usize, copies: &str) -> (Pool, String) {
    let pool = Pool::on_images(&vec![128; 2 + count]);
    let (data, metadata) = pool.disks.split_at(2);
    let mut mkfs = tactfs("mkfs");
    for disk in metadata {
        mkfs.arg("--metadata").arg(disk);
    }
    let said = mkfs.args(data).args(["--force", "--copies", copies]).succeeds();
    (pool, said)
}

/// The bytes that each disk reads and writes while `script` runs and becomes durable.
fn traffic(pool: &Pool, script: &str) -> Vec<(usize, usize)> {
    let before = pool.status().disks;
    pool.run(script);
    pool.settle();
    let disks = pool.status().disks.into_iter().zip(before);
    disks.map(|(now, then)| (now.read_bytes - then.read_bytes, now.written_bytes - then.written_bytes)).collect()
}

const METADATA_WORK: &str = "
    mkdir -p tree/{1..20} && touch tree/{1..20}/{1..20} && ln -sf nowhere tree/link
    chmod -R g+w tree && setfattr -n user.note -v text tree && ls -lR && mv tree/1 tree/one && rm -r tree/one
";

#[test]
fn metadata_work_leaves_the_data_disks_alone_and_data_the_metadata_disks() {
    for (count, copies, risk) in [(1, "1", "EVERY file is lost"), (2, "2", "either can die")] {
        let (mut pool, said) = with_metadata_disks(count, copies);
        assert!(said.contains(risk), "{said}");
        pool.mount();
        assert!((200 * MIB..256 * MIB).contains(&(pool.free_bytes() * count)), "only the data disks count as space");
        let film = clips::bytes(clips::MATROSKA);
        let path = pool.write("film", &film);
        pool.settle();
        let layout = Layout::of(&path);
        layout.assert_contiguous(&pool, &film);
        assert!(layout.fragments.iter().flat_map(|fragment| &fragment.copies).all(|copy| copy.disk < 2));

        pool.remount();
        let moved = traffic(&pool, METADATA_WORK);
        assert_eq!(moved[..2], [(0, 0); 2]);
        assert!(moved[2..].iter().all(|&(_, written)| written > 0));
        assert!(pool.status().disks[..2].iter().all(|disk| disk.read_bytes == 0), "mounting read a data disk");
        assert_holds(&path, &film);
        pool.unmount();
        tactfs("fsck").args(&pool.disks).succeeds();
    }
}

#[test]
fn a_pool_says_that_it_cannot_do_without_its_only_metadata_disk() {
    let (mut pool, _) = with_metadata_disks(1, "1");
    let data = pool.disks[..2].to_vec();
    let message = pool.mount_command(&data).args(["-o", "degraded"]).fails();
    assert!(message.contains("disk 2") && message.contains("only copy of the metadata"), "{message}");
}

#[test]
fn with_two_copies_a_second_metadata_disk_takes_over_from_a_data_disk() {
    let (mut pool, said) = with_metadata_disks(1, "2");
    assert!(said.contains("a second copy is written to disk 0"), "{said}");
    pool.mount();
    assert!(traffic(&pool, METADATA_WORK)[0].1 > 0);
    pool.remount();
    assert!(traffic(&pool, "ls -lR").len() == 3 && pool.status().disks[0].read_bytes == 0);

    pool.run("tactfs disk add --metadata --size 64M . ../second.img; tactfs disk add --size 64M . ../data.img");
    pool.disks.extend(["second.img", "data.img"].map(|name| pool.scratch.path(name)));
    let is_used = traffic(&pool, METADATA_WORK).into_iter().map(|moved| moved != (0, 0));
    assert_eq!(is_used.collect::<Vec<_>>(), [false, false, true, true, false]);

    pool.unmount();
    pool.disks.remove(2);
    pool.mount_with("degraded");
    pool.run("test -L tree/link; tactfs disk replace --size 64M . 2 ../third.img");
    assert_eq!(traffic(&pool, METADATA_WORK)[..2], [(0, 0); 2]);
}
