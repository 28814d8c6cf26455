//! Mounts whose daemon is dead, stuck, cut off or in another namespace.

use tactfs_tests::command::Run;
use tactfs_tests::machine::Machine;

/// `start` runs a daemon in the foreground, as `$daemon`. `ends` waits for it, and checks its exit code.
fn run(script: &str) {
    let prepare = r#"
        tactfs mkfs --label media --size 64M a.img
        mkdir /srv/media
        start() {
            "${wrapper[@]}" tactfs mount --foreground "$@" /srv/media 2>daemon.log &
            daemon=$!
            eventually grep -q 'is mounted' daemon.log
            rm daemon.log
        }
        ends() { local status=0; wait $daemon || status=$?; test $status = "$1"; }
        crash() { kill -KILL $daemon; ends 137; }
        mounts() { test "$(findmnt -n /srv/media | wc -l)" = "$1"; }
        wrapper=()
    "#;
    Machine::with_disks(&[]).script(&[prepare, script].concat()).succeeds();
}

#[test]
fn a_daemon_starts_again_over_its_own_dead_mount() {
    run(r#"
        for options in defaults nosubtype,fsname=films; do
            start -o $options a.img
            echo kept >/srv/media/file
            tactfs wait /srv/media
            exec 3</srv/media/file
            crash
            start -o $options a.img
            says kept cat /srv/media/file
            mounts 1
            exec 3</srv/media/file
            crash
            tactfs umount /srv/media
            mounts 0
        done

        start -o fsname=tactfs:media a.img
        crash
        mount -t tactfs ./a.img /srv/media/
        says kept cat /srv/media/file
        mounts 1
    "#);
}

#[test]
fn another_pools_mount_is_never_taken_away() {
    run(r#"
        tactfs mkfs --size 64M b.img
        start b.img
        touch /srv/media/of-b
        tactfs mount a.img /srv/media
        mounts 2
        tactfs umount /srv/media
        test -e /srv/media/of-b
        crash
        refused 'daemon has ended; run `tactfs umount`' tactfs mount a.img /srv/media
        mounts 1
    "#);
}

#[test]
fn umount_gets_rid_of_a_stuck_daemons_mount_by_force_or_lazily() {
    run(r#"
        start a.img
        echo kept >/srv/media/file
        kill -STOP $daemon
        eventually grep -q '^State:.T' /proc/$daemon/status
        cat /srv/media/absent 2>said &
        says 'did not answer' umount -f /srv/media
        mounts 0
        wait $! || true
        says 'connection abort|not connected' cat said
        kill -CONT $daemon
        ends 0

        start a.img
        says kept cat /srv/media/file
        kill -STOP $daemon
        says 'did not answer' umount -l /srv/media
        mounts 0
        kill -CONT $daemon
        ends 0

        start a.img
        exec 3>/srv/media/open
        echo kept >&3
        umount -f /srv/media
        ends 0
        start a.img
        says kept cat /srv/media/open
    "#);
}

#[test]
fn an_ordinary_user_can_force_their_own_mount_off_and_nobody_replaces_it() {
    run(r#"
        mount -t fusectl none /sys/fs/fuse/connections || mountpoint /sys/fs/fuse/connections
        chmod a+rwx . /dev/fuse a.img
        chown nobody /srv/media
        wrapper=(setpriv --reuid=nobody --regid=nogroup --clear-groups)
        start a.img
        crash
        refused 'cannot mount' tactfs mount a.img /srv/media
        start a.img
        mounts 1
        kill -STOP $daemon
        says 'did not answer' "${wrapper[@]}" tactfs umount --force /srv/media
        mounts 0
        kill -CONT $daemon
        ends 0
    "#);
}

#[test]
fn an_aborted_connection_is_a_failure_that_a_restart_mends() {
    run(r#"
        mkdir connections
        mount -t fusectl none connections
        start a.img
        echo kept >/srv/media/file
        echo 1 >"connections/$(stat -c %Ld /srv/media)/abort"
        ends 1
        start a.img
        says kept cat /srv/media/file
    "#);
}

#[test]
fn a_daemon_is_found_from_another_network_namespace() {
    run(r#"
        start a.img
        says a.img unshare --net setpriv --bounding-set=-all tactfs status /srv/media
        unshare --net tactfs umount /srv/media
        flock --nonblock a.img true
        test -z "$(ls /run/tactfs)"

        # A container, with a /run of its own, that shares /srv.
        mount --make-shared /srv
        wrapper=(unshare --net --mount --propagation unchanged sh -c 'mount -t tmpfs tmpfs /run && exec "$@"' sh)
        start a.img
        says a.img tactfs status /srv/media
        tactfs umount /srv/media
        flock --nonblock a.img true
    "#);
}

#[test]
fn a_plain_umount_waits_for_the_daemon() {
    run(r#"
        for options in defaults nosubtype; do
            start -o $options a.img
            seq 3000000 >/srv/media/$options
            umount /srv/media
            kill -KILL $daemon || true
            wait $daemon || true
            start a.img
            seq 3000000 | cmp - /srv/media/$options
            umount /srv/media
            ends 0
        done
        : >/run/mount/utab
        start a.img
        umount /srv/media
        ends 0
        test ! -s /run/mount/utab
    "#);
}

#[test]
fn a_daemon_out_of_reach_is_not_called_dead_nor_its_data_safe() {
    run(r#"
        wrapper=(unshare --net)
        start a.img
        rm /run/tactfs/*
        refused 'works, but its daemon is in another network namespace' tactfs status /srv/media
        refused 'may still be writing' tactfs umount /srv/media
        ends 0
    "#);
}
