// Package docgen writes Tor directory documents for tests.
//
// Fill in a [Network], or take one from [Random], and call [Network.Consensus]
// and [Network.Microdescriptors], or [Network.WriteDir]. Every field has a
// default, so that a test states only what it is about:
//
//	n := docgen.Network{Relays: []docgen.Relay{
//		{Flags: docgen.Guard, Bandwidth: 900},
//		{Flags: docgen.Middle, Bandwidth: 100},
//		{Flags: docgen.Exit, Bandwidth: 500, Policy: "accept 80,443"},
//	}}
//
// Fields are text and go into the documents unchecked, so they can be wrong on
// purpose. The package imports nothing else of this module: any package's tests
// can use it, and it shares no mistakes with the parser.
package docgen

import (
	"cmp"
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// The flags of a healthy relay in each pool.
const (
	Middle    = "Fast Running Stable V2Dir Valid"
	Guard     = "Fast Guard Running Stable V2Dir Valid"
	Exit      = "Exit Fast Running Stable V2Dir Valid"
	GuardExit = "Exit Fast Guard Running Stable V2Dir Valid"
)

// Omit leaves a line out, as the value of a text field that has a default.
const Omit = "-"

// Epoch is the default valid-after time.
var Epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// A Relay describes one consensus entry and its descriptor.
type Relay struct {
	Nickname  string   // default "relay" and the index in Network.Relays
	Identity  [20]byte // default ID(index)
	Addr      string   // IPv4 address; by default in a /16 of its own
	IPv6      string   // IPv6 address, without brackets or port
	Flags     string   // default Middle
	Bandwidth int      // negative leaves out the w line
	W         string   // more for the w line, such as "GuardFraction=40"
	Lines     []string // lines after the w line, such as "wfbw Wgg=1 Wmg=9999"
	Version   string   // default "Tor 0.4.9.11"
	Protocols string   // by default a current list, from method 25 on

	Policy       string   // default "accept 1-65535" with the Exit flag, else "reject 1-65535"
	PolicyIPv6   string   // by default absent
	Family       []string // entries as written: nicknames, or Member(index)
	FamilyIDs    []string // such as FamilyID("name"); microdescriptors only
	NoNtorKey    bool
	NoDescriptor bool // listed in the consensus, but missing from the descriptors
}

// A Network describes a consensus and its descriptors.
type Network struct {
	NS         bool          // the ns flavour, which goes with ServerDescriptors
	Method     int           // default 35
	ValidAfter time.Time     // default Epoch
	Interval   time.Duration // fresh for one, valid for three; default an hour
	Params     string        // such as "UseWaterfilling=1", in any order
	Weights    string        // the bandwidth-weights items; by default computed from Relays
	Relays     []Relay       // the consensus lists them by identity

	// Authorities sign the consensus. Without any it carries one signature
	// that is well formed and worthless.
	Authorities []*Authority
}

// ID returns the default identity of the relay at an index. Identities rise
// with the index, so relays that have the default keep their order.
func ID(index int) [20]byte {
	id := sha1.Sum(fmt.Append(nil, "identity ", index))
	id[0], id[1], id[2] = byte(index>>16), byte(index>>8), byte(index)
	return id
}

// Member returns the family entry that names the relay with identity ID(index).
func Member(index int) string { return "$" + fingerprint(ID(index)) }

// FamilyID returns a well-formed family id that depends only on name.
func FamilyID(name string) string { return "ed25519:" + b64(filler("family "+name, 32)) }

func fingerprint(id [20]byte) string { return strings.ToUpper(hex.EncodeToString(id[:])) }

func (r *Relay) has(flag string) bool { return slices.Contains(strings.Fields(r.Flags), flag) }

// filled returns a copy of n with every default applied.
func (n Network) filled() Network {
	n.Method = cmp.Or(n.Method, 35)
	n.Interval = cmp.Or(n.Interval, time.Hour)
	if n.ValidAfter.IsZero() {
		n.ValidAfter = Epoch
	}
	protocols := "Conflux=1 Cons=1-2 Desc=1-2 DirCache=2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=1-2 Link=1-5 LinkAuth=1,3 Microdesc=1-2 Padding=2 Relay=1-4"
	if n.Method < 25 {
		protocols = Omit
	}
	n.Relays = slices.Clone(n.Relays)
	for i := range n.Relays {
		r := &n.Relays[i]
		r.Nickname = cmp.Or(r.Nickname, fmt.Sprint("relay", i))
		r.Identity = cmp.Or(r.Identity, ID(i))
		r.Addr = cmp.Or(r.Addr, address(i, 1+i/subnets))
		r.Flags = cmp.Or(r.Flags, Middle)
		r.Version = cmp.Or(r.Version, "Tor 0.4.9.11")
		r.Protocols = cmp.Or(r.Protocols, protocols)
		if r.has("Exit") {
			r.Policy = cmp.Or(r.Policy, "accept 1-65535")
		}
		r.Policy = cmp.Or(r.Policy, "reject 1-65535")
	}
	return n
}

// subnets counts the /16s from 11.0 to 99.255, none of which is private.
const subnets = 89 * 256

func address(subnet, host int) string {
	subnet %= subnets
	return fmt.Sprintf("%d.%d.%d.%d", 11+subnet/256, subnet%256, host/256%256, host%256)
}

// WriteDir writes the network as tor caches it, into a new temporary
// directory, and returns the directory's path.
func (n Network) WriteDir(tb testing.TB) string {
	tb.Helper()
	dir := tb.TempDir()
	if err := n.WriteFiles(dir); err != nil {
		tb.Fatal(err)
	}
	return dir
}

// WriteFiles is WriteDir for a given directory, which it makes if need be.
func (n Network) WriteFiles(dir string) error {
	files := map[string][]byte{}
	if n.NS {
		files["cached-consensus"], files["cached-descriptors"] = n.Consensus(), n.ServerDescriptors()
	} else {
		files["cached-microdesc-consensus"], files["cached-microdescs"] = n.Consensus(), n.Microdescriptors()
	}
	if len(n.Authorities) > 0 {
		files["cached-certs"] = n.Certificates()
	}
	err := os.MkdirAll(dir, 0o700)
	for name, text := range files {
		err = cmp.Or(err, os.WriteFile(filepath.Join(dir, name), text, 0o600))
	}
	return err
}
