#!/bin/sh
# Runs the fuzz targets, one after another, for FUZZTIME each (default 1m).
#
#   scripts/fuzz.sh [TARGET...]     default: every target
#
# FUZZPARALLEL sets the number of workers (default: one a core). A failure does
# not stop the other targets. Go saves its input under testdata in the target's
# package, where "go test" runs it from then on.
set -eu
cd "$(dirname "$0")/.."

# A line for each target: its name and its package.
listed=$(go test -list '^Fuzz' ./fuzz ./cmd/waterfill/internal/archive ./cmd/waterfill/internal/onionoo)
listed=$(echo "$listed" | awk '/^Fuzz/ { names[++n] = $1 } /^ok/ { for (i = 1; i <= n; i++) print names[i], $2; n = 0 }')
all=$(echo "$listed" | cut -d' ' -f1)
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
	go test "$(echo "$listed" | sed -n "s/^$target //p")" -run '^$' -fuzz "^$target\$" -fuzztime "${FUZZTIME:-1m}" -fuzzminimizetime 50x \
		${FUZZPARALLEL:+-parallel "$FUZZPARALLEL"} || failed="$failed $target"
done
if [ -n "$failed" ]; then
	echo "fuzz.sh: failed:$failed" >&2
	exit 1
fi
