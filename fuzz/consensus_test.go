package fuzz

import (
	"bytes"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// FuzzConsensus checks the parser against a slow twin, that no part of a
// document passes for the whole, and that nothing signed can be changed.
func FuzzConsensus(f *testing.F) {
	signed := docgen.Small()
	signed.Authorities = docgen.Authorities(1)
	trust := cp.VerifyOptions{At: docgen.Epoch, Authorities: []cp.DirAuthority{{Identity: signed.Authorities[0].Identity()}}}
	certs, _, _ := cp.ParseCertificates(signed.Certificates())
	genuine, err := cp.ParseConsensus(signed.Consensus())
	if err != nil {
		f.Fatal(err)
	}
	if _, err := genuine.Verify(certs, trust); err != nil {
		f.Fatal(err)
	}
	addText(f, signed.Consensus())
	for _, n := range seedNetworks() {
		f.Add(n.Consensus())
	}
	f.Add(bytes.Replace(signed.Consensus(), []byte("status consensus"), []byte("status vote"), 1))
	f.Add([]byte("<html>404</html>"))

	f.Fuzz(func(t *testing.T, data []byte) {
		c, ok := parseChecked(t, data, cp.ParseConsensus)
		if !ok {
			return
		}
		if !slices.IsSortedFunc(c.Relays, func(a, b cp.Relay) int { return bytes.Compare(a.Identity[:], b.Identity[:]) }) {
			t.Fatal("the relays are out of order")
		}
		if _, err := c.Verify(certs, trust); err == nil {
			want := *genuine
			want.Signatures = c.Signatures
			if !reflect.DeepEqual(exported(*c), exported(want)) {
				t.Fatal("a changed consensus verifies")
			}
		}
		text := plain(data)
		if text == nil {
			return
		}
		if got, want := describe(c), slowConsensus(text); !slices.Equal(got, want) {
			t.Fatalf("parser:\n%s\ntwin:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
		signature := bytes.Index(text, []byte("\ndirectory-signature "))
		for _, end := range []int{signature / 3, signature * 9 / 10, signature + 1, signature + 30} {
			if _, err := cp.ParseConsensus(text[:end]); err == nil {
				t.Fatalf("the first %d bytes parse as a whole consensus", end)
			}
		}
	})
}

// exported leaves out the digests, which follow the signatures' algorithms.
func exported(c cp.Consensus) (values []string) {
	for field, value := range reflect.ValueOf(c).Fields() {
		if field.IsExported() && field.Name != "Relays" {
			values = append(values, fmt.Sprint(value))
		}
	}
	for _, r := range c.Relays {
		weights := r.Weights
		r.Weights = nil
		values = append(values, fmt.Sprint(r, weights))
	}
	return values
}

// An entry is what path selection reads of a relay.
type entry struct {
	nickname, flags, policy string
	identity, digest        []byte
	addr                    string
	bandwidth               int64 // -1 if there is none
}

func (e entry) String() string {
	return fmt.Sprintf("%s %x %x %s [%s] %d [%s]", e.nickname, e.identity, bytes.TrimRight(e.digest, "\x00"), e.addr, e.flags, e.bandwidth, e.policy)
}

func describe(c *cp.Consensus) []string {
	lines := []string{fmt.Sprint(c.Flavor, c.Method, c.ValidAfter.Unix(), c.Params, c.Weights)}
	for _, r := range c.Relays {
		e := entry{r.Nickname, r.Flags.String(), "", r.Identity[:], r.Digest[:], r.Addr.String(), -1}
		if r.HasBandwidth {
			e.bandwidth = int64(r.Bandwidth)
		}
		if r.HasPolicy {
			e.policy = r.Policy.String()
		}
		lines = append(lines, e.String())
	}
	return lines
}

func slowConsensus(text []byte) []string {
	c := cp.Consensus{Method: 1}
	var entries []entry
	footer := false
	for _, words := range items(text) {
		switch key, args := words[0], words[1:]; {
		case key == "bandwidth-weights":
			footer = true
			for k := cp.Wbd; k <= cp.Wmm; k++ {
				if all := values(args, k.String()); len(all) > 0 {
					c.Weights.Set(k, int32(number(all[0])))
				}
			}
		case footer || key == "directory-footer" || key == "directory-signature":
			footer = true
		case key == "r":
			e := entry{nickname: args[0], identity: unbase64(args[1]), bandwidth: -1}
			if c.Flavor == cp.NS {
				e.digest, args = unbase64(args[2]), args[1:]
			}
			e.addr = slowAddr(args[4], args[5]).String()
			entries = append(entries, e)
		case len(entries) > 0:
			entries[len(entries)-1].read(key, args, c.Flavor)
		case key == "network-status-version" && len(args) > 1 && args[1] == "microdesc":
			c.Flavor = cp.Microdesc
		case key == "consensus-method":
			c.Method = int(number(args[0]))
		case key == "valid-after":
			c.ValidAfter = slowTime(args)
		case key == "params":
			for _, arg := range args {
				name, value, _ := strings.Cut(arg, "=")
				c.Params = append(c.Params, cp.Param{Name: name, Value: int32(number(value))})
			}
		}
	}
	lines := describe(&c)
	for _, e := range entries {
		lines = append(lines, e.String())
	}
	return lines
}

func (e *entry) read(key string, args []string, flavor cp.Flavor) {
	switch key {
	case "m":
		if flavor == cp.Microdesc {
			e.digest = unbase64(args[0])
		}
	case "s":
		var flags cp.Flags
		for flag := cp.Authority; flag <= cp.Valid; flag <<= 1 {
			if slices.Contains(args, flag.String()) {
				flags |= flag
			}
		}
		e.flags = flags.String()
	case "w":
		for _, value := range values(args, "Bandwidth") {
			e.bandwidth = number(value)
		}
	case "p":
		e.policy = summary(args).String()
	}
}

// summary leans on ParsePolicy, which has a twin of its own.
func summary(args []string) cp.Policy {
	policy, _ := cp.ParsePolicy(strings.Join(args, " "))
	return policy
}

// values returns what follows each "name=" in args.
func values(args []string, name string) []string {
	var found []string
	for _, arg := range args {
		if value, ok := strings.CutPrefix(arg, name+"="); ok {
			found = append(found, value)
		}
	}
	return found
}

func number(s string) int64 {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil {
		panic(fmt.Sprintf("the parser took %q for a number", s))
	}
	return n
}

func slowAddr(host, port string) netip.AddrPort {
	var addr [4]byte
	for i, part := range strings.Split(host, ".") {
		addr[i] = byte(number(part))
	}
	return netip.AddrPortFrom(netip.AddrFrom4(addr), uint16(number(port)))
}

func slowTime(args []string) time.Time {
	var n []int
	for _, part := range slices.Concat(strings.Split(args[0], "-"), strings.Split(args[1], ":")) {
		n = append(n, int(number(part)))
	}
	return time.Date(n[0], time.Month(n[1]), n[2], n[3], n[4], n[5], 0, time.UTC)
}
