#!/bin/sh
# Runs the fuzz targets, one after another, for FUZZTIME each (default 1m).
#
#   scripts/fuzz.sh [TARGET...]     default: every target in fuzz/
#
# FUZZPARALLEL sets the number of workers (default: one a core). A failure does
# not stop the other targets. Go saves its input under fuzz/testdata, where
# "go test ./fuzz" runs it from then on.
set -eu
cd "$(dirname "$0")/.."

listed=$(go test -list '^Fuzz' ./fuzz)
all=$(echo "$listed" | grep '^Fuzz')
for target in "$@"; do
	# Go itself passes when a pattern matches nothing.
	if ! echo "$all" | grep -qxF -e "$target"; then
		printf 'fuzz.sh: no target %s. There are:\n%s\n' "$target" "$all" >&2
		exit 2
	fi
done

failed=
for target in ${*:-$all}; do
	echo "=== $target"
	# By default Go spends up to a minute shrinking each new input, and fuzzes nothing meanwhile.
	go test ./fuzz -run '^$' -fuzz "^$target\$" -fuzztime "${FUZZTIME:-1m}" -fuzzminimizetime 50x \
		${FUZZPARALLEL:+-parallel "$FUZZPARALLEL"} || failed="$failed $target"
done
if [ -n "$failed" ]; then
	echo "fuzz.sh: failed:$failed" >&2
	exit 1
fi
