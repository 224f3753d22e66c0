#!/bin/bash
# The life of the Debian package, as a user meets it. scripts/vm.sh runs this at each boot
# of a virtual machine that has no network device. It changes the whole system.
set -euo pipefail
[ -e /opt/waterfill.deb ] && [ "$(ls /sys/class/net)" = lo ] || exit 1
export WATERFILL_TEST_PRIVATE_ONLY=1 HOME=/root
state=/var/lib/tor/state

step() { echo "== $* (at ${SECONDS}s)"; }
fail() {
	echo "FAILED: $*"
	journalctl --boot --no-pager --unit 'tor@*' --unit 'waterfill*' --unit testnet | grep -v -i ' tor[-a-z]*\[' | tail -n 40
	exit 1
}
trap 'fail "line $LINENO"' ERR

# says STATUS PATTERN COMMAND... shows what a command prints, and checks that and its status.
says() {
	local want=$1 pattern=$2 status=0
	shift 2
	echo "\$ $*"
	"$@" >/tmp/said 2>&1 </dev/null || status=$?
	cat /tmp/said
	[ $status = "$want" ] && grep -q -e "$pattern" /tmp/said || fail "want status $want and '$pattern'; the status was $status"
}

# await COMMAND... waits for it to succeed.
await() {
	local end=$((SECONDS + 400))
	until "$@" >/dev/null 2>&1; do
		[ $SECONDS -lt $end ] || fail "timed out: $*"
		sleep 2
	done
}

start_network() {
	step "a private network"
	rm -rf /run/net /run/net.json
	dpkg-deb --fsys-tarfile /opt/waterfill.deb | tar -C /opt -x ./usr/bin/waterfill # one that outlasts the package
	systemd-run --quiet --unit testnet --property StandardOutput=file:/run/net.json --property StandardError=journal \
		/opt/usr/bin/waterfill testnet --json --dir /run/net --relay 'big guard bandwidth=5000' --relay 'a guard' \
		--relay 'b guard' --relay 'c guard' --relay mid --relay 'way exit'
	await grep -q '"page"' /run/net.json
	page=$(sed 's/.*"page":"\([^"]*\)".*/\1/' /run/net.json)
	grep -q ^DirAuthority /run/net/client.torrc
	# Tor's AppArmor profile lets it read only so many places.
	install -m 644 /run/net/client.torrc /etc/tor/private
	echo '%include /etc/tor/private' >/etc/tor/torrc
}

download() { await curl --fail --silent --max-time 20 --output /dev/null --socks5-hostname "127.0.0.1:$1" "$page"; }
tors_pid() { systemctl show --value --property MainPID tor@default; }
guards() { grep -o 'rsa_id=[0-9A-F]*' $state | sort; }

# used_our_guard DIR waits for a tor to save the guard that it has used.
used_our_guard() {
	await grep -q confirmed_on "$1/state"
	[ -z "$(grep confirmed_on "$1/state" | grep -v ' waterfill=wf-trim')" ] || fail "tor has used a guard of its own"
	[ -z "$(find "$1" -mindepth 1 ! -user "$(stat -c %U "$1")")" ] || fail "$1 has files that are not tor's"
}

# fire_timer has the timer go off now, and waits for its work to end.
fire_timer() {
	local unit=waterfill-protect@default before
	ended() { systemctl show --value --property InactiveEnterTimestampMonotonic $unit.service; }
	has_run() { [ "$(ended)" != "$before" ]; }
	before=$(ended)
	mkdir -p /run/systemd/system/$unit.timer.d
	printf '[Timer]\nOnActiveSec=1\nAccuracySec=1\n' >/run/systemd/system/$unit.timer.d/zz-now.conf
	systemctl daemon-reload
	systemctl restart $unit.timer
	await has_run
	rm -r /run/systemd/system/$unit.timer.d
	systemctl daemon-reload
	[ "$(systemctl show --value --property Result $unit.service)" = success ] || fail "the timer's work failed"
}

age_state() {
	local date
	for date in $(grep -o '_on=[-0-9]*' $state | sort -u); do
		sed -i "s/$date/_on=$(date --date "${date#*=} - $1 days" +%F)/g" $state
	done
}

first_boot() {
	start_network
	step "tor runs, on guards of its own"
	systemctl restart tor@default
	download 9050
	await grep -q confirmed_on $state

	step "install"
	apt-get -qq install --yes /opt/waterfill.deb >/dev/null
	man -w waterfill-protect
	echo "127.0.0.1 $HOSTNAME" >>/etc/hosts # for sudo
	useradd --create-home someone
	echo 'someone ALL=NOPASSWD: ALL' >/etc/sudoers.d/someone
	as_someone() { runuser -u someone -- "$@"; }
	says 1 sudo as_someone waterfill protect
	says 1 '^Not protected' as_someone sudo waterfill protect --check

	step "protect"
	says 0 'one more draw' as_someone sudo waterfill protect
	says 0 '^Protected until' waterfill protect --check
	download 9050
	used_our_guard /var/lib/tor

	step "with nothing to do, tor is left running"
	pid=$(tors_pid)
	says 0 'needs no change' waterfill protect
	fire_timer
	[ "$(tors_pid)" = "$pid" ] || fail "tor was restarted"

	step "an instance that has never run"
	for name in new jail; do
		tor-instance-create $name >/dev/null
		echo '%include /etc/tor/private' >/etc/tor/instances/$name/torrc
	done
	echo 'SocksPort 9060' >>/etc/tor/instances/new/torrc
	says 1 'several tors' waterfill protect
	says 0 '^Protected until' waterfill protect --instance new
	systemctl start tor@new
	download 9060
	used_our_guard /var/lib/tor-instances/new
	systemctl stop tor@new

	step "nothing is fetched around a unit's own network, and tor starts without one"
	mkdir /etc/systemd/system/tor@jail.service.d
	printf '[Service]\nPrivateNetwork=yes\n' >/etc/systemd/system/tor@jail.service.d/jail.conf
	systemctl daemon-reload
	says 1 '^Not protected' waterfill protect --instance jail
	systemctl start tor@jail
	says 0 'no relay could be reached' journalctl --unit tor@jail --grep waterfill:
	[ ! -e /var/lib/tor-instances/jail/cached-microdesc-consensus ] || fail "the directory was fetched"
	says 0 '^Done' waterfill protect --instance jail --undo
	systemctl stop tor@jail
	rm -r /etc/tor/instances/jail

	step "the proxy's unit"
	cat /etc/tor/private >>/etc/waterfill/torrc
	systemctl start waterfill-proxy
	says 0 '^Protected until' waterfill status --check --state-dir /var/lib/waterfill
	download 9250
	systemctl stop testnet
	try_proxy() {
		curl --silent --max-time 5 --socks5-hostname 127.0.0.1:9250 "$page"
		journalctl --unit waterfill-proxy --grep 'an outage has begun'
	}
	await try_proxy
	says 1 '^NOT ready' waterfill status --check --state-dir /var/lib/waterfill
	systemctl stop waterfill-proxy
	says 0 success systemctl show --value --property Result waterfill-proxy

	step "reboot"
	guards >/opt/guards
	touch /run/rebooting
	systemctl reboot
}

second_boot() {
	step "tor has started with its network gone, and has its guards"
	systemctl is-active tor@default waterfill-protect@default.timer
	guards | cmp - /opt/guards
	says 0 '^Protected until' waterfill protect --instance default --check

	start_network
	step "all of its guards have left the network, and the timer mends that"
	systemctl restart tor@default
	download 9050
	unprotected() { ! waterfill protect --instance default --check; }
	await unprotected
	fire_timer
	says 0 '^Protected until' waterfill protect --instance default --check
	download 9050

	step "110 days pass, and tor starts although waterfill hangs"
	systemctl stop tor@default
	age_state 110
	printf '#!/bin/sh\ntrap "" TERM\nsleep 1000\n' >/opt/hang
	chmod +x /opt/hang
	mount --bind /opt/hang /usr/bin/waterfill
	systemctl start tor@default
	umount --lazy /usr/bin/waterfill
	says 1 'waterfill protect' waterfill protect --instance default --check

	step "the timer renews the guards"
	pid=$(tors_pid)
	fire_timer
	[ "$(tors_pid)" != "$pid" ] || fail "tor was not restarted"
	says 0 '^Protected until' waterfill protect --instance default --check
	download 9050
	used_our_guard /var/lib/tor

	step "undo"
	guards >/opt/guards
	says 0 '^Done' waterfill protect --instance default --undo
	guards | cmp - /opt/guards
	[ -z "$(grep -i waterfill $state; find /var/lib/tor -name '*waterfill*'; find /etc/systemd /var/lib/systemd -path '*default*waterfill*' -o -name 'waterfill*default*' -o -name 'stamp-waterfill*default*')" ] ||
		fail "something of waterfill's is left"
	download 9050

	step "protect again, and remove the package"
	says 0 '^Protected until' waterfill protect --instance default
	says 0 'no longer be renewed' apt-get -qq purge --yes waterfill
	[ -z "$(find /etc /var/lib/systemd /var/lib/private -name '*waterfill*')" ] || fail "the package has left files"
	systemctl restart tor@default
	download 9050
	step "passed"
}

if [ -e /opt/guards ]; then second_boot; else first_boot; fi
