# shellcheck shell=bash
# A disk that is pulled from an idle pool is noticed, and no disk is read for that.

first_boot() {
    tactfs mkfs --copies 2 "$(disk c)" "$(disk d)" >/dev/null
    mkdir /srv/idle
    tactfs mount "$(disk c)" "$(disk d)" /srv/idle
    echo kept >/srv/idle/file
    tactfs wait /srv/idle
    within 40 is_left_alone "$(disk c)"
    pull d
    within 10 status_has /srv/idle '[.disks[].state] == ["online", "failed"]'
    test "$(cat /srv/idle/file)" = kept
    umount /srv/idle
}

is_left_alone() {
    local counters=/sys/block/${1##*/}/stat before
    before=$(<"$counters")
    sleep 3
    sync
    [[ $(<"$counters") == "$before" ]]
}
