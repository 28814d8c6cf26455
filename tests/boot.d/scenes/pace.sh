# shellcheck shell=bash
# Readers that keep to a film's pace are admitted as streams.

first_boot() {
    echo 1 >/proc/sys/vm/drop_caches
    films_are_streams /srv/media
}
