#!/bin/sh
# Installs what "make demo", "make test" or a "make test-NAME" needs and lacks; the
# argument is demo, test, wine, 32bit, deb or vm. Without apt-get it names what to install.
set -eu

missing=""
have() { command -v "$1" >/dev/null 2>&1; }
lacks() { missing="$missing $1"; }
installed() { dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed'; }

have go || lacks golang-go
case ${1:?usage: setup.sh demo|test|wine|32bit|deb|vm} in
wine)
	have wine || lacks "wine wine64"
	have ld || lacks binutils
	;;
32bit) have qemu-arm || lacks qemu-user ;;
deb)
	installed tor || lacks tor
	have lintian || lacks lintian
	have systemd-analyze || lacks systemd
	;;
vm)
	have qemu-system-x86_64 || lacks qemu-system-x86
	for p in debootstrap e2fsprogs iproute2; do
		installed $p || lacks $p
	done
	;;
*)
	have tor || lacks tor
	if [ "$(uname)" = Linux ]; then # for scripts/sealed.sh
		(PATH=$PATH:/usr/sbin:/sbin && have ip) || lacks iproute2
		have unshare || lacks util-linux
	fi
	;;
esac
if [ "$1" = test ]; then
	have cc || lacks "gcc libc6-dev" # the race detector needs a C compiler
	have git || lacks git
	have curl || lacks curl
	have faketime || lacks faketime
	have obfs4proxy || lacks obfs4proxy
	have chromium || have chromium-browser || have google-chrome || lacks chromium
	if have dpkg-query; then
		for p in tor-geoipdb python3-stem golang-github-cretz-bine-dev golang-goptlib-dev; do
			installed $p || lacks $p
		done
	fi
fi

if [ -n "$missing" ]; then
	if ! have apt-get; then
		echo "Please install these (by their Debian names) and run make again:$missing" >&2
		exit 1
	fi
	root=""
	if [ "$(id -u)" != 0 ]; then
		if ! have sudo; then
			echo "Please run as root, then run make again: apt-get install$missing" >&2
			exit 1
		fi
		root=sudo
	fi
	echo "Installing:$missing" >&2

	# Debian's tor package starts a service that joins the public network.
	# Nobody asked for that, so forbid it during the install and disable it after.
	policy=/usr/sbin/policy-rc.d
	if [ ! -e $policy ]; then
		trap '$root rm -f $policy' EXIT
		trap 'exit 130' INT TERM
		printf '#!/bin/sh\nexit 101\n' | $root tee $policy >/dev/null
		$root chmod 755 $policy
	fi
	had_tor=yes
	installed tor || had_tor=no

	apt="$root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Acquire::Retries=3 -o DPkg::Lock::Timeout=120"
	$apt update || echo "Could not update the package lists; trying the ones at hand." >&2
	# shellcheck disable=SC2086 # a list of words
	$apt install -y --no-install-recommends $missing >/dev/null

	if [ $had_tor = no ] && installed tor && [ -d /run/systemd/system ]; then
		$root systemctl disable tor.service >/dev/null 2>&1 &&
			echo "The system's tor service is off; 'systemctl enable --now tor' turns it on." >&2
	fi
fi

# From 1.21 on, go fetches the version that go.mod asks for.
case $(cd / && go version) in
*go1.[0-9].* | *go1.1[0-9]* | *go1.20*)
	echo "$(cd / && go version) is too old: please install Go 1.26 from https://go.dev/dl/" >&2
	exit 1
	;;
esac
