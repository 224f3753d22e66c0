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

schemes() {
	for input in 2014-12-08-16 2015-10-10-02 2017-04-15-00 2017-10-29-12 2025-11-04-17 2026-06-27-04; do
		show analyze $input --selector abwrs,wf,wf-capped
	done
	for input in 2017-10-29-12 2026-06-27-04; do
		show analyze $input --selector abwrs,wf,wf-guards
	done
}

speed() {
	bench 'ParseConsensus|FirstPath|ManyRelays|LargeFamily' -cpu 1 ./consensusparse
	bench 'Select$' -cpu 1 ./selector
	bench . -benchtime 10x ./anonymity
	bench . ./sim
}

tor() {
	bench BesideTor -benchtime 200x -timeout 1h ./circuit
	bench PublicSize -benchtime 10x -timeout 1h ./circuit
	bench Delays -benchtime 100x -timeout 1h ./circuit
}

simulate() {
	rest="--adv-exit 282607 --seed 1"
	still="simulate 2015-10-10-02 --days 150 --guards torps --num-guards 3 --clients 10000 $rest"
	churn="simulate consensuses-daily.tar.xz $rest"
	# shellcheck disable=SC2086 # lists of words
	{
		show $still --adv-guard 480310
		show $still --adv-guard 8536x35 --selector wf
		show $churn --clients 10000 --adv-guard 480310 --selector abwrs,wf,wf-capped
		show $churn --clients 3000 --adv-guard 8536x35 --selector abwrs,wf,wf-capped
		show $churn --clients 3000 --adv-guard 480310 --adv-split --selector wf,wf-capped
	}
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
