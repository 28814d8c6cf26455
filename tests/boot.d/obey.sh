# shellcheck shell=bash
# Root's login in the guest. It runs the function that each line names, and answers with its exit code.
stty -echo
echo '@exit 0'
while read -r file function; do
    bash -c 'source /host/guest.sh; source "/host/$0"; "$1"' "$file" "$function" </dev/null
    echo "@exit $?"
done
