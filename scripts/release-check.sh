#!/bin/sh
# Tries a release as a stranger would, outside the checkout: installs and
# imports the last commit from a local git URL, and runs this machine's archive
# from dist/ ("make dist") and the examples on a private network.
#
# It needs git, curl and tor. Other modules come from the module cache, or else
# from the usual proxy.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
module=github.com/waterfill/waterfill
# It downloads between its runs, so it has no namespace. Each tor is checked instead.
export WATERFILL_TEST_PRIVATE_ONLY=1

step() { echo "== $*"; }
fail() {
	echo "release-check: $*" >&2
	exit 1
}

for program in go git curl tor; do
	command -v $program >/dev/null || fail "$program is not installed"
done
platform=$(go env GOHOSTOS)-$(go env GOHOSTARCH)
set -- "$root"/dist/waterfill-*-"$platform".tar.gz
if [ $# != 1 ] || [ ! -f "$1" ]; then
	fail "want one archive for $platform in dist/: run 'make dist'"
fi
archive=$1

work=$(mktemp -d)
running=
finish() {
	status=$?
	for pid in $running; do
		kill "$pid" 2>/dev/null || true
		wait "$pid" || true
	done
	if [ $status != 0 ]; then
		tail -n 20 "$work"/*.out "$work"/*.err >&2 2>/dev/null || true
	fi
	rm -rf "$work"
}
trap finish EXIT
trap 'exit 130' INT TERM
cd "$work"

# expect PATTERN COMMAND... runs a command, which must succeed and print a match.
expect() {
	pattern=$1
	shift
	"$@" >last.out 2>last.err || fail "failed: $*"
	grep -q -e "$pattern" last.out || fail "no '$pattern' in the output of: $*"
}

# await NAME PATTERN waits until what serve started as NAME prints a match.
await() {
	tries=0
	until grep -q -e "$2" "$1.out"; do
		kill -0 "${running%% *}" 2>/dev/null || fail "$1 ended early"
		[ $((tries += 1)) -le 300 ] || fail "$1 did not print '$2' in five minutes"
		sleep 1
	done
}

# serve NAME PATTERN COMMAND... starts a command, and waits until it is ready.
serve() {
	name=$1 pattern=$2
	shift 2
	: >"$name.out"
	"$@" >"$name.out" 2>"$name.err" &
	running="$! $running"
	await "$name" "$pattern"
}

# stop ends the command that serve started last, which must exit cleanly.
stop() {
	pid=${running%% *} running=${running#* }
	kill "$pid"
	wait "$pid" || fail "$name did not exit cleanly"
}

# download CURL-ARGS... fetches the private network's page. An empty --noproxy
# keeps the environment from sending it around the proxy.
download() {
	expect '^200 1024$' curl -q -sS --max-time 120 --noproxy '' -o /dev/null -w '%{http_code} %{size_download}\n' "$@" "$page"
}

step "go install, from a local git URL"
git init -q --bare repo.git
git -C repo.git fetch -q --update-shallow "$root" HEAD:refs/heads/main
git -C repo.git symbolic-ref HEAD refs/heads/main
commit=$(git -C repo.git rev-parse main)
export GIT_CONFIG_COUNT=1 GIT_ALLOW_PROTOCOL=file
export GIT_CONFIG_KEY_0="url.file://$work/repo.git.insteadOf" GIT_CONFIG_VALUE_0="https://$module"
# A module cache of our own, so that the real one never holds an unpublished version.
GOPROXY="file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY)"
export GOPROXY GOPRIVATE="${module%/*}" GOMODCACHE="$work/modcache" GOBIN="$work/bin"
export GOFLAGS='-modcacherw -trimpath' GOWORK=off CGO_ENABLED=0
go install "$module/cmd/waterfill@$commit" 2>install.err || fail "go install failed"
expect '^waterfill v' bin/waterfill version

step "go get, into an empty module"
mkdir user
git -C repo.git archive main:examples | tar -C user -xf -
rm user/socks-client/go.* user/socks-client/*_test.go
(
	cd user
	go mod init example.com/user
	go get "$module@$commit"
	# As in the example's Makefile: Debian's copies where they are installed.
	for dep in github.com/cretz/bine@v0.2.0 git.torproject.org/pluggable-transports/goptlib.git@v1.2.0; do
		go mod edit -require="$dep"
		if copy=$(dpkg -L golang-github-cretz-bine-dev golang-goptlib-dev 2>/dev/null | grep "/${dep%@*}\$"); then
			go mod edit -replace="${dep%@*}=$copy"
		fi
	done
	go install -mod=mod ./...
) >get.out 2>get.err || fail "cannot build the examples in an empty module"

step "the archive: ${archive##*/}"
mkdir release
tar -C release -xzf "$archive" --strip-components=1
for file in README.md LICENSE docs/embedding.md; do
	[ -s release/$file ] || fail "the archive lacks $file"
done
expect '^waterfill ' release/waterfill version
for shell in bash zsh fish powershell; do
	expect waterfill release/waterfill completion $shell
done
expect '^wf' release/waterfill __complete proxy --selector ''

step "the archive's demo"
expect wf release/waterfill demo

step "the archive's proxy, on its private network"
serve testnet '"page"' release/waterfill testnet --json --dir "$work/net"
page=$(sed 's/.*"page":"\([^"]*\)".*/\1/' testnet.out)
torrc=$work/net/client.torrc
grep -q '^DirAuthority' "$torrc" || fail "the torrc would join the public network"
serve proxy 'ready on' release/waterfill proxy --selector wf-trim --torrc "$torrc" --state-dir state-proxy --listen auto
download --socks5-hostname "$(sed -n 's/.*ready on //p' proxy.out)"
expect '"steered":true' release/waterfill status --json --state-dir state-proxy
expect '"confirmed_on"' release/waterfill guards --json --state-dir state-proxy
stop

step "the examples"
expect '^\$.*,\$.*,\$' bin/selector-only state-proxy/tor state-alone
expect '^simulator: no-giant' bin/custom-scheme "$torrc" state-scheme "$page"
serve socks-client '^listening on' bin/socks-client -torrc "$torrc" -state-dir state-socks -listen 127.0.0.1:0
for selector in wf abwrs; do
	download --socks5-hostname "$(sed -n 's/^listening on //p' socks-client.out)" --proxy-user "selector=:$selector"
	await socks-client "^$selector \\$"
done
stop

step passed
