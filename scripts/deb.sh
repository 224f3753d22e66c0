#!/bin/sh
# Packs a Linux build of the command into a Debian package in dist/. "make dist" runs it.
#
#   NFPM=PROGRAM scripts/deb.sh BINARY ARCH
set -eu
binary=${1:?usage: deb.sh BINARY ARCH}
export ARCH="${2:?usage: deb.sh BINARY ARCH}"
cd "$(dirname "$0")/.."
umask 022

# A copy of the source without its history builds too.
commit=$(git rev-parse --short HEAD 2>/dev/null || echo unknown)
SOURCE_DATE_EPOCH=$(git log -1 --format=%ct 2>/dev/null || date +%s)
MAINTAINER=${MAINTAINER:-Waterfill maintainers <maintainers@users.noreply.waterfill.example>}
commit_date() { LC_ALL=C date -u -d "@$SOURCE_DATE_EPOCH" "+$1" 2>/dev/null || LC_ALL=C date -u -r "$SOURCE_DATE_EPOCH" "+$1"; } # GNU, or BSD
# Without a tag, each commit's version is above the last one's, and below any release's.
VERSION=$(git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-\([0-9]*\)-g/+\1.g/; s/-/~/g')
: "${VERSION:=0.0~git$(commit_date %Y%m%d%H%M%S).$commit}"
export SOURCE_DATE_EPOCH MAINTAINER VERSION

tree=dist/deb
share=$tree/usr/share
doc=$share/doc/waterfill
trap 'rm -rf $tree' EXIT
mkdir -p $tree/usr/bin $tree/lib/systemd/system $doc $share/man/man1 $share/lintian/overrides \
	$share/bash-completion/completions $share/zsh/vendor-completions $share/fish/vendor_completions.d
cp "$binary" $tree/usr/bin/waterfill
cp packaging/waterfill-proxy.service cmd/waterfill/internal/protect/units/waterfill-protect@.* $tree/lib/systemd/system
cp packaging/lintian-overrides $share/lintian/overrides/waterfill
cp -R README.md docs $doc

# The binary may be for another machine, so one for this machine writes its pages.
native=$tree/native
CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o $native ./cmd/waterfill
$native completion bash >$share/bash-completion/completions/waterfill
$native completion zsh >$share/zsh/vendor-completions/_waterfill
$native completion fish >$share/fish/vendor_completions.d/waterfill.fish
$native __manual $share/man/man1 "$(commit_date %Y-%m-%d)"

printf 'waterfill (%s) unstable; urgency=medium\n\n  * Built from commit %s.\n\n -- %s  %s\n' \
	"$VERSION" "$commit" "$MAINTAINER" "$(commit_date '%a, %d %b %Y %T +0000')" >$doc/changelog
gzip -9n $doc/changelog $share/man/man1/*

# The program holds the code of its modules, so their licences go with it.
mkdir $doc/licenses
{
	cat LICENSE
	printf '\nThe licences of the libraries in the program are in the folder "licenses".\n'
} >$doc/copyright
GOOS=linux go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/waterfill | sort -u |
	while read -r module dir; do
		find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) -exec cat {} + \
			>"$doc/licenses/$(echo "$module" | tr / _).txt"
	done
# Some systems keep the standard library's apart; golang.org/x has the same one.
cp $doc/licenses/golang.org_x_sys.txt $doc/licenses/go.txt

"$NFPM" package --config packaging/nfpm.yaml --packager deb --target "dist/waterfill_${VERSION}_$ARCH.deb"
