//! Who may do what. Each script must print on tactfs what it prints on ext4.

use tactfs_tests::command::{Run, command, shell};
use tactfs_tests::data::MIB;
use tactfs_tests::pool::Pool;

const PRELUDE: &str = r#"umask 022
    as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups sh -c "$1" 2>&1 || echo "refused: $1"; }
    modes() { stat -c '%n %A %U %G' "$@"; }"#;

/// Runs `changes` and then `observation`, which on tactfs is repeated after a remount.
fn assert_like_ext4(changes: &str, observation: &str) {
    let mut pool = Pool::mounted_with("allow_other,suid");
    let (changes, observation) = (format!("{PRELUDE}\n{changes}"), format!("{PRELUDE}\n{observation}"));
    let image = pool.scratch.image("ext4.img", 16 * MIB as u64);
    command("mkfs.ext4").arg("-q").arg(image).succeeds();
    let on_ext4 = |script: &str| {
        // The loop device goes with the mount.
        let script = format!(
            "mkdir -p ext4; mount -o loop ext4.img ext4; trap \"umount --lazy '$PWD/ext4'\" EXIT; cd ext4\n{script}"
        );
        shell(pool.scratch.root(), &script).succeeds()
    };
    let expected = on_ext4(&format!("{changes}\necho ---\n{observation}"));
    let (expected_changes, expected_observation) = expected.split_once("---\n").unwrap();

    assert_eq!(pool.run(&changes), expected_changes);
    assert_eq!(pool.run(&observation), expected_observation);
    pool.remount_with("allow_other,suid");
    assert_eq!(pool.run(&observation), expected_observation);
}

#[test]
fn access_control_lists_grant_deny_and_follow_chmod() {
    assert_like_ext4(
        "for name in granted denied masked removed; do echo $name >$name; done
        chmod 600 granted masked; setfacl -m u:nobody:rw granted masked removed; setfacl -m u:nobody:- denied
        chmod g= masked; setfacl -b removed",
        "modes granted denied masked removed; getfacl granted denied masked removed
        as_nobody 'cat granted'; as_nobody 'cat denied'; as_nobody 'cat masked'; as_nobody ': >>removed'",
    );
}

#[test]
fn default_access_control_lists_are_inherited_in_place_of_the_umask() {
    assert_like_ext4(
        "mkdir top; setfacl -d -m u:nobody:rwx,o::- top; umask 077
        mkdir top/sub; touch top/sub/file; mkfifo top/fifo; ln -s sub top/link; as_nobody 'touch top/sub/theirs'",
        "modes top/* top/sub/*; getfacl top/sub top/fifo top/sub/*",
    );
}

#[test]
fn changes_drop_setuid_and_setgid() {
    assert_like_ext4(
        "for name in written truncated reopened allocated chowned by_root; do echo x >f_$name; chmod 6777 f_$name; done
        echo x >f_locking; chmod 2666 f_locking; chgrp nogroup f_locking
        as_nobody 'echo y >>f_written; truncate -s 1 f_truncated; : >f_reopened; fallocate -l 1M f_allocated'
        as_nobody 'echo y >>f_locking'; chown daemon f_chowned; echo y >>f_by_root
        echo x >f_contained; chmod 6777 f_contained; unshare --map-root-user fallocate -l 1M f_contained
        touch f_acl; chown nobody:daemon f_acl; chmod 2755 f_acl; as_nobody 'setfacl -m u:daemon:r f_acl'",
        "modes f_*",
    );
}

#[test]
fn a_write_drops_file_capabilities() {
    assert_like_ext4(
        "echo x | tee kept written truncated chowned; echo x >>written
        setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= kept written truncated chowned
        echo y >>written; truncate -s 1 truncated; chown nobody chowned",
        "getfattr -d -m security.capability kept written truncated chowned",
    );
}

#[test]
fn setgid_and_sticky_directories_rule_their_entries() {
    assert_like_ext4(
        "mkdir -m 2777 shared; chgrp daemon shared; mkdir -m 1777 sticky; touch sticky/roots
        as_nobody 'mkdir shared/sub; touch shared/file sticky/own; chmod g+s shared/file'
        as_nobody 'rm -f sticky/roots'; as_nobody 'mv sticky/roots sticky/x'; as_nobody 'mv sticky/own sticky/y'",
        "modes shared/* sticky/*",
    );
}
