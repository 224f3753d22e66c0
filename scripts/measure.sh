#!/bin/sh
# Prints the figures of docs/measurements.md. Run it on an idle machine. Name
# parts to run only those: schemes, speed, tor, simulate, coexist.
set -eu
cd "$(dirname "$0")/.."
waterfill=$PWD/bin/waterfill

data=${WATERFILL_TORDATA:-../shared/tordata}
if [ ! -d "$data" ]; then
	echo "measure: set WATERFILL_TORDATA to the documents that docs/measurements.md lists" >&2
	exit 1
fi
WATERFILL_TORDATA=$(cd "$data" && pwd)
export WATERFILL_TORDATA

show() {
	printf '\n$ waterfill %s\n' "$*"
	(cd "$WATERFILL_TORDATA" && "$waterfill" "$@")
}
bench() { go test -run '^$' -bench "$@" | grep -v -e '^goos' -e '^goarch' -e '^PASS' -e '^ok'; }

onionoo="--onionoo ../operators/details.json.xz"
today="../operators/2026-02-22-06-00-00-consensus-microdesc $onionoo"

# shellcheck disable=SC2086 # lists of words
schemes() {
	show analyze $today
	show analyze $today --selector wf --max-gain 1.25
	show analyze $today --selector wf-guards,wf-spread-guards
	show analyze consensuses-daily.tar.xz $onionoo --selector abwrs,wf-spread --csv
	for input in 2014-12-08-16 2015-10-10-02 2017-04-15-00 2017-10-29-12 2025-11-04-17; do
		show analyze $input --selector abwrs,wf,wf-spread
	done
}

speed() {
	bench 'ParseConsensus|FirstPath|ManyRelays|LargeFamily' -cpu 1 ./consensusparse
	bench 'Select$' -cpu 1 ./selector
	bench Spread ./selector/wf
	# shellcheck disable=SC2086 # a list of words
	(cd "$WATERFILL_TORDATA" && env time -v "$waterfill" analyze $today --json 2>&1 | grep -e Elapsed -e Maximum) || echo "measure: timing analyze needs GNU time" >&2
	bench . -benchtime 10x ./anonymity
	bench . ./sim
}

tor() {
	bench BesideTor -benchtime 200x -timeout 1h ./circuit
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
	for adversary in "--adv-top-families 10" "$exit --adv-guard 480310" "$exit --adv-guard 8536x35" "$exit --adv-guard 480310 --adv-split"; do
		show $churn $adversary --selector abwrs,wf,wf-capped,wf-spread
		show $churn $adversary --selector wf --max-gain 1.25
	done
}

coexist() { show coexist --seed 1 --runs 3 --duration 40s; }

[ $# != 0 ] || set -- schemes speed tor simulate coexist
for part; do
	case $part in
	schemes | speed | tor | simulate | coexist) $part ;;
	*)
		echo "measure: no part is called '$part'" >&2
		exit 2
		;;
	esac
done
