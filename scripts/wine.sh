#!/bin/sh
# Runs "go test" with the given arguments on the Windows build, under Wine.
set -eu
cd "$(dirname "$0")/.."

# It links to the root of the file system, so it must not lie in the checkout.
WINEPREFIX=$(mktemp -d)
export WINEPREFIX WINEDEBUG=-all WINEDLLOVERRIDES='mscoree,mshtml,winemenubuilder.exe=d'
wineserver -p # or each test binary would start and stop all of Wine
trap 'wineserver -k; wineserver -w; rm -rf "$WINEPREFIX"' EXIT
trap 'exit 130' INT TERM
wineboot -i >"$WINEPREFIX/boot.log" 2>&1

# Debian 12's Wine lacks two things that Go needs. One is a DLL for random numbers,
# which is made here as a forwarder to their older source.
random=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
if [ ! -e "$random" ]; then
	printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$WINEPREFIX/random.def"
	ld -m i386pep --shared -e 0 -o "$random" "$WINEPREFIX/random.def"
fi
# The other is the newer way to delete a file, so os.RemoveAll is held to the one
# that it has for FAT file systems.
printf 'package windows\n\nfunc init() { TestDeleteatFallback = true }\n' >"$WINEPREFIX/delete.go"
printf '{"Replace": {"%s": "%s"}}\n' "$(go env GOROOT)/src/internal/syscall/windows/wine_windows.go" "$WINEPREFIX/delete.go" >"$WINEPREFIX/overlay.json"

GOOS=windows GOARCH=amd64 go test -exec wine -overlay "$WINEPREFIX/overlay.json" "$@"
