#!/bin/sh
# Builds the release archives, the Debian packages and their checksums in dist/, without cgo.
# TARGETS narrows the list, as in TARGETS=linux/amd64.
set -eu
cd "$(dirname "$0")/.."

version=$(git describe --tags --always --dirty 2>/dev/null || echo unknown)
rm -rf dist
mkdir dist
for target in ${TARGETS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64}; do
	os=${target%/*} arch=${target#*/}
	name=waterfill-$version-$os-$arch
	mkdir "dist/$name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags '-s -w' -o "dist/$name/" ./cmd/waterfill
	[ "$os" != linux ] || scripts/deb.sh "dist/$name/waterfill" "$arch"
	cp -R README.md LICENSE docs "dist/$name"
	if [ "$os" = windows ]; then
		git -C dist init -q "$name" # git writes zip files, and zip may be missing
		git -C "dist/$name" add .
		git -C "dist/$name" archive --prefix="$name/" -o "../$name.zip" "$(git -C "dist/$name" write-tree)"
	else
		tar -C dist -czf "dist/$name.tar.gz" "$name"
	fi
	rm -rf "dist/$name"
done
cd dist
if command -v sha256sum >/dev/null; then sha256sum waterfill[-_]*; else shasum -a 256 waterfill[-_]*; fi | tee SHA256SUMS
