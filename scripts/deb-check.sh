#!/bin/sh
# Checks this machine's Debian package in dist/ without installing it: with lintian, and
# its units with systemd-analyze, beside Debian's own for tor.
set -eu
cd "$(dirname "$0")/.."
set -- dist/waterfill_*_"$(dpkg --print-architecture)".deb
deb=$1

lintian --allow-root --fail-on error,warning --tag-display-limit 0 "$deb"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
dpkg-deb --extract "$deb" "$work"
units=$work/lib/systemd/system
ours=cmd/waterfill/internal/protect/units
mkdir "$units/tor@default.service.d" "$units/waterfill-protect@default.timer.d"
cp /lib/systemd/system/tor@default.service "$units"
cp $ours/tor.conf "$units/tor@default.service.d"
sed s/HH:MM/12:34/ $ours/time-of-day.conf >"$units/waterfill-protect@default.timer.d/waterfill.conf"
find "$units" -type f -exec sed -i "s|/usr/bin/waterfill|$work&|" {} +

# It exits 0 after some complaints, such as of a setting that it does not know.
MANPATH=$work/usr/share/man SYSTEMD_UNIT_PATH=$units: systemd-analyze verify \
	tor@default.service waterfill-protect@default.timer waterfill-protect@default.service waterfill-proxy.service >"$work/said" 2>&1 ||
	echo "waterfill: systemd-analyze failed" >>"$work/said"
if grep -q -e waterfill -e tor.conf "$work/said"; then
	cat "$work/said" >&2
	exit 1
fi
echo "lintian and systemd-analyze accept $deb"
