#!/bin/sh
# Unpacks the tor of another Debian release into a folder, and installs nothing.
# With FOLDER first on PATH, the tests use it.
#
#   scripts/debian-tor.sh RELEASE FOLDER
set -eu
release=${1:?usage: debian-tor.sh RELEASE FOLDER}
mkdir -p "${2:?usage: debian-tor.sh RELEASE FOLDER}"
folder=$(cd "$2" && pwd)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
mkdir -p "$work/lists/partial" "$work/archives/partial" "$work/none"
: >"$work/status" # with nothing installed, apt brings every library that this tor needs

key=/usr/share/keyrings/debian-archive-keyring.gpg
mirror=${DEBIAN_MIRROR:-http://deb.debian.org}
cat >"$work/sources.list" <<EOF
deb [signed-by=$key] $mirror/debian $release main
deb [signed-by=$key] $mirror/debian-security $release-security main
EOF
cat >"$work/apt.conf" <<EOF
Dir::Etc { SourceList "$work/sources.list"; SourceParts "$work/none"; };
Dir::State { Lists "$work/lists"; Status "$work/status"; };
Dir::Cache "$work";
APT::Sandbox::User "$(id -un)";
Acquire { Retries "3"; Languages "none"; };
Debug::NoLocking "true";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
EOF
apt-get -qq -c "$work/apt.conf" update
apt-get -qq -c "$work/apt.conf" install --download-only --no-install-recommends tor

rm -rf "$folder/files"
for package in "$work"/archives/*.deb; do
	dpkg-deb --extract "$package" "$folder/files"
done

# That release's C library may be newer than this machine's, so its own loader runs it.
loader=$(find "$folder/files" -type f -name 'ld-linux*.so.*')
cat >"$folder/tor" <<EOF
#!/bin/sh
exec '$loader' --library-path '${loader%/*}' '$folder/files/usr/bin/tor' "\$@"
EOF
chmod +x "$folder/tor"
"$folder/tor" --version | head -n 1
