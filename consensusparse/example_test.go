package consensusparse_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/waterfill/waterfill/consensusparse"
)

// Read what a tor client has cached, check who signed it, and count the
// relays that exit to port 443.
func Example() {
	dir, err := consensusparse.Load("/var/lib/tor")
	if err != nil {
		log.Fatal(err)
	}
	if _, err := dir.Consensus.Verify(dir.Certificates, consensusparse.VerifyOptions{}); err != nil {
		log.Fatal(err)
	}
	exits := 0
	for _, d := range dir.Descriptors {
		if d != nil && d.Policy.Allows(443) {
			exits++
		}
	}
	fmt.Println(exits, "of", len(dir.Consensus.Relays), "relays")
}

func ExampleParseConsensus() {
	c, err := consensusparse.ParseConsensus([]byte(`network-status-version 3
vote-status consensus
valid-after 2026-01-01 00:00:00
fresh-until 2026-01-01 01:00:00
valid-until 2026-01-01 03:00:00
params UseWaterfilling=1
r alpha AQAAAAAAAAAAAAAAAAAAAAAAAAA CQAAAAAAAAAAAAAAAAAAAAAAAAA 2025-12-31 12:00:00 192.0.2.1 9001 0
s Fast Guard Running Valid
w Bandwidth=10200
wfbw Wgg=8029 Wmg=1971
directory-signature AA00000000000000000000000000000000000000 CC00000000000000000000000000000000000000
-----BEGIN SIGNATURE-----
AQID
-----END SIGNATURE-----
`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("UseWaterfilling:", c.Params.Get("UseWaterfilling", 0, 0, 1))
	for _, r := range c.Relays {
		fmt.Println(r.Nickname, r.Addr, r.Flags.Has(consensusparse.Guard), r.Bandwidth, r.Weights)
	}
	// Output:
	// UseWaterfilling: 1
	// alpha 192.0.2.1:9001 true 10200 Wgg=8029 Wmg=1971
}

func ExampleParseMicrodescriptors() {
	descriptors, skipped, err := consensusparse.ParseMicrodescriptors([]byte(`onion-key
ntor-onion-key damaged
onion-key
ntor-onion-key AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
p accept 80,443
`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(descriptors[0].Policy)
	fmt.Println(skipped[0])
	// Output:
	// accept 80,443
	// line 2: malformed ntor key "damaged"
}

func ExampleParsePolicy() {
	p, err := consensusparse.ParsePolicy("accept 1-24,26-65535")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(p, p.Allows(25), p.Allows(443))
	// Output: reject 25 false true
}

func ExampleParseError() {
	_, err := consensusparse.ParseConsensus([]byte("network-status-version 3\nvote-status consensus\nvalid-af"))
	fmt.Println(err)
	fmt.Println(errors.Is(err, consensusparse.ErrTruncated))
	// Output:
	// line 3: the document is cut off: it ends before the signatures
	// true
}
