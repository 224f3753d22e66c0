#!/bin/sh
# Boots Debian under qemu, in software emulation and with no network device, and has it run
# scripts/vm-guest.sh on the package in dist/. It needs root, and an amd64 machine.
#
# If VM_ROOT names a folder, the Debian system is kept there for the next run.
set -eu
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin
[ "$(id -u)" = 0 ] || { echo "vm.sh: debootstrap needs root" >&2 && exit 1; }

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
trap 'exit 130' INT TERM
root=${VM_ROOT:-$work/root}

if [ ! -e "$root/ready" ]; then
	echo "== making a Debian system"
	quietly() { "$@" >"$work/log" 2>&1 || { tail "$work/log" >&2 && exit 1; }; }
	quietly debootstrap --foreign --variant=minbase \
		--include=systemd-sysv,dbus,linux-image-cloud-amd64,apparmor,tor,tor-geoipdb,curl,sudo,man-db \
		bookworm "$root" "${DEBIAN_MIRROR:-http://deb.debian.org}/debian"
	# Installing tor may start it. So that has no network, and the first boot has a torrc that forbids any.
	quietly scripts/sealed.sh chroot "$root" /debootstrap/debootstrap --second-stage
	echo 'DisableNetwork 1' >"$root/etc/tor/torrc"
	rm -f "$root"/var/cache/apt/archives/*.deb
	touch "$root/ready"
fi

cp dist/waterfill_*_amd64.deb "$root/opt/waterfill.deb"
cp scripts/vm-guest.sh "$root/opt/vm-guest.sh"
cat >"$root/etc/systemd/system/vm-guest.service" <<EOF
[Unit]
After=tor@default.service
[Service]
ExecStart=/opt/vm-guest.sh
ExecStopPost=/bin/sh -c '[ -e /run/rebooting ] || systemctl poweroff --force'
StandardOutput=file:/dev/ttyS1
EOF
ln -sf ../vm-guest.service "$root/etc/systemd/system/multi-user.target.wants/"
mkfs.ext4 -q -d "$root" "$work/disk" 3G >/dev/null

echo "== booting"
scripts/sealed.sh timeout 40m qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 2G -nic none -display none -monitor none \
	-kernel "$root/vmlinuz" -initrd "$root/initrd.img" -append 'root=/dev/vda rw console=ttyS0 mitigations=off' \
	-drive "file=$work/disk,format=raw,if=virtio,cache=unsafe" -serial "file:$work/console" -serial stdio </dev/null | tee "$work/said"
if ! grep -q '^== passed' "$work/said"; then
	tail -n 5 "$work/console" >&2
	echo "vm.sh: failed" >&2
	exit 1
fi
