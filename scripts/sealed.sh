#!/bin/sh
# Runs a command in a network namespace that has only loopback, so that no tor which it
# starts can reach the internet. Download what it needs first.
#
#   scripts/sealed.sh COMMAND...
#
# Where the system has no such namespace to give, the command runs with a warning, or
# not at all if CI is set. In either case waterfill refuses to start a tor that has
# neither private authorities nor DisableNetwork 1.
set -eu
: "${1:?usage: sealed.sh COMMAND...}"
export WATERFILL_TEST_PRIVATE_ONLY=1
# A module that is missing is then named at once.
export GOPROXY=off

ip=$(PATH=$PATH:/usr/sbin:/sbin command -v ip || echo ip)
loopback_up='"$0" link set lo up && exec "$@"'

as_root() { $run unshare --net sh -c "$loopback_up" "$ip" "$@"; }

# A user namespace lends the right to raise loopback. The command is still run by the
# same user, and without that right.
as_user() {
	$run unshare --user --map-current-user --keep-caps --net sh -c "$loopback_up" "$ip" \
		setpriv --inh-caps=-all --ambient-caps=-all "$@"
}

for sealed in as_root as_user; do
	run=
	if refusal=$($sealed true 2>&1); then
		run=exec
		$sealed "$@"
	fi
done

if [ -n "${CI:-}" ]; then
	echo "sealed.sh: CI is set, and there is no network namespace to be had: $refusal" >&2
	exit 1
fi
echo "sealed.sh: going on without a network namespace ($refusal)." >&2
echo "sealed.sh: each tor is still checked for private authorities before it starts." >&2
exec "$@"
