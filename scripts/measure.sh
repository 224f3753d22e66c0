#!/bin/sh
# Prints the figures of docs/measurements.md. Run it on an idle machine. Name
# parts to run only those: schemes, guards, speed, release, tor, simulate, coexist.
set -eu
cd "$(dirname "$0")/.."
waterfill=$PWD/bin/waterfill
sealed=$PWD/scripts/sealed.sh

data=${WATERFILL_TORDATA:-../shared/tordata}
if [ ! -d "$data" ]; then
	echo "measure: set WATERFILL_TORDATA to the documents that docs/measurements.md lists" >&2
	exit 1
fi
WATERFILL_TORDATA=$(cd "$data" && pwd)
export WATERFILL_TORDATA

go mod download # the runs have no network
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

show() {
	printf '\n$ waterfill %s\n' "$*"
	(cd "$WATERFILL_TORDATA" && "$sealed" "$waterfill" "$@")
}
timed() {
	printf '\n$ waterfill %s\n' "$*"
	(cd "$WATERFILL_TORDATA" && env time -v "$waterfill" "$@" 2>&1 | grep -e Elapsed -e Maximum) || echo "measure: that needs GNU time" >&2
}
bench() { "$sealed" go test -run '^$' -bench "$@" | grep -v -e '^goos' -e '^goarch' -e '^PASS' -e '^ok'; }

onionoo="--onionoo ../operators/details.json.xz"
today="../operators/2026-02-22-06-00-00-consensus-microdesc $onionoo"

# shellcheck disable=SC2086 # lists of words
schemes() {
	show analyze $today
	show analyze $today --selector wf --max-gain 1.25
	show analyze $today --selector wf-guards,wf-spread-guards
	show analyze $today --selector wf-trim --max-gain 1.1
	show analyze $today --selector wf-trim --max-gain 1.5
	# wf-spread, with other values for its one constant.
	for kept in 0.2 '1.0 / 3'; do
		printf '\n# with kept = %s' "$kept"
		sed "s|^const kept = .*|const kept = $kept|" selector/wf/spread.go >"$scratch/spread.go"
		printf '{"Replace": {"selector/wf/spread.go": "%s"}}' "$scratch/spread.go" >"$scratch/overlay.json"
		go build -overlay "$scratch/overlay.json" -o "$scratch/other" ./cmd/waterfill
		(waterfill=$scratch/other && show analyze $today --selector wf-spread)
	done
	show analyze consensuses-daily.tar.xz $onionoo --selector abwrs,wf-spread,wf-trim --csv
	for input in 2014-12-08-16 2015-10-10-02 2017-04-15-00 2017-10-29-12 2025-11-04-17; do
		show analyze $input --selector abwrs,wf,wf-equalized,wf-spread
	done
}

speed() {
	bench 'ParseConsensus|FirstPath|ManyRelays|LargeFamily' -cpu 1 ./consensusparse
	bench 'Select$' -cpu 1 ./selector
	bench NothingToRenew ./cmd/waterfill
	bench Weigh ./cmd/waterfill/internal/analyze
	# shellcheck disable=SC2086 # a list of words
	timed analyze $today --json
	timed simulate 2017-04-15-00 --clients 1000000 --adv-top 20
	bench . -benchtime 10x ./anonymity
	bench . ./sim
}

# Builds an earlier commit, by default the first release, and times it beside this one.
release() {
	old=$scratch/old
	mkdir "$old"
	git archive "${WATERFILL_BASELINE:-61c36ac}" | tar -x -C "$old"
	(cd "$old" && go build -o waterfill ./cmd/waterfill && go test -c -o parse.test ./consensusparse)
	go test -c -o "$old/new.test" ./consensusparse
	for _ in 1 2 3; do
		for parser in parse new; do
			(cd consensusparse && "$old/$parser.test" -test.run '^$' -test.bench ParseConsensus -test.cpu 1 -test.benchtime 300x) |
				awk -v name="$parser" '/^Bench/ { print name, $3 }'
		done
	done | awk '!best[$1] || $2 < best[$1] { best[$1] = $2 }
		END { printf "ParseConsensus: %.1f ms then, %.1f ms now, %.2f x\n", best["parse"] / 1e6, best["new"] / 1e6, best["parse"] / best["new"] }'
	WATERFILL_OLD=$old/waterfill bench BesideRelease -benchtime 5x ./cmd/waterfill
}

tor() {
	bench BesideTor -benchtime 200x -timeout 1h ./circuit
	bench WhatRelaysSee -benchtime 10x ./circuit
	bench PublicSize -benchtime 10x -timeout 1h ./circuit
	bench Delays -benchtime 100x -timeout 1h ./circuit
}

# shellcheck disable=SC2086 # lists of words
simulate() {
	exit="--adv-exit 282607"
	still="simulate 2015-10-10-02 --days 150 --guards torps --num-guards 3 --clients 10000 --seed 1 $exit"
	show $still --adv-guard 480310
	show $still --adv-guard 8536x35 --selector wf
	churn="simulate consensuses-daily.tar.xz $onionoo --clients 10000 --seed 1"
	for adversary in "--adv-top-families 10" "--adv-top-families 10 --adv-hide" "--adv-best" \
		"--adv-guard 1735000 --adv-exit 100000 --adv-split" \
		"$exit --adv-guard 480310" "$exit --adv-guard 8536x35" "$exit --adv-guard 480310 --adv-split"; do
		show $churn $adversary --selector abwrs,wf-trim,wf,wf-capped,wf-spread,wf-spread-guards
		show $churn $adversary --selector wf --max-gain 1.25
	done
}

guards() {
	"$sealed" go test ./internal/preselect ./circuit -run '^TestYear' -lives 20 -v | grep -e 'NAME' -e '_test.go' -e FAIL
}

coexist() {
	show coexist --seed 1
	show coexist --seed 1 --selector flat-guards
}

[ $# != 0 ] || set -- schemes guards speed release tor simulate coexist
for part; do
	case $part in
	schemes | guards | speed | release | tor | simulate | coexist) $part ;;
	*)
		echo "measure: no part is called '$part'" >&2
		exit 2
		;;
	esac
done
