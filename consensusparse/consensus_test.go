package consensusparse_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

const sample = `@type network-status-consensus-3 1.0
network-status-version 3
vote-status consensus
consensus-method 33
valid-after 2026-02-28 23:00:00
fresh-until 2026-03-01 00:00:00
valid-until 2026-03-01 02:00:00
voting-delay 300 200
client-versions 0.4.8.1,0.4.9.2
server-versions 0.4.9.2
known-flags Exit Fast Guard Novel Running Valid
recommended-client-protocols Link=1
recommended-relay-protocols Link=2
required-client-protocols Link=3
required-relay-protocols Link=4
params UseWaterfilling=1 a1=2147483647 a=-2147483648
shared-rand-previous-value 8 AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
shared-rand-current-value 9 AgAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
dir-source auth AA00000000000000000000000000000000000000 auth.example 192.0.2.9 80 443
contact some one
vote-digest BB00000000000000000000000000000000000000
r alpha AQAAAAAAAAAAAAAAAAAAAAAAAAA CQAAAAAAAAAAAAAAAAAAAAAAAAA 2026-02-28 12:34:56 192.0.2.1 9001 9030
a 198.51.100.1:1
a [2001:db8::1]:9002
a [2001:db8::2]:9003
s Fast Guard Novel Running Valid
v Tor 0.4.9.2
pr Link=1-5 Relay=1,3
w Bandwidth=4294967295 GuardFraction=40
p reject 1-65535
r beta AgAAAAAAAAAAAAAAAAAAAAAAAAA CgAAAAAAAAAAAAAAAAAAAAAAAAA 2024-02-29 00:00:00 192.0.2.2 443 0
s Exit Running Valid
w Bandwidth=20 Unmeasured=1
p accept 80,443
r gamma AwAAAAAAAAAAAAAAAAAAAAAAAAA CwAAAAAAAAAAAAAAAAAAAAAAAAA 2026-02-28 00:00:00 192.0.2.3 65535 0
s
directory-footer
bandwidth-weights Wgg=6000 Wmg=-1
directory-signature AA00000000000000000000000000000000000000 CC00000000000000000000000000000000000000
-----BEGIN SIGNATURE-----
AQID
-----END SIGNATURE-----
`

func TestEveryField(t *testing.T) {
	date := func(s string) time.Time {
		d, _ := time.Parse(time.DateTime, s)
		return d
	}
	addr := netip.MustParseAddrPort
	want := &cp.Consensus{
		Method: 33, ValidAfter: date("2026-02-28 23:00:00"),
		FreshUntil: date("2026-03-01 00:00:00"), ValidUntil: date("2026-03-01 02:00:00"),
		VoteDelay: 300 * time.Second, DistDelay: 200 * time.Second,
		ClientVersions: []string{"0.4.8.1", "0.4.9.2"}, ServerVersions: []string{"0.4.9.2"},
		KnownFlags:                 []string{"Exit", "Fast", "Guard", "Novel", "Running", "Valid"},
		RecommendedClientProtocols: "Link=1", RecommendedRelayProtocols: "Link=2",
		RequiredClientProtocols: "Link=3", RequiredRelayProtocols: "Link=4",
		Params:             cp.Params{{"UseWaterfilling", 1}, {"a", -1 << 31}, {"a1", 1<<31 - 1}},
		PreviousSharedRand: &cp.SharedRand{Reveals: 8, Value: [32]byte{1}},
		CurrentSharedRand:  &cp.SharedRand{Reveals: 9, Value: [32]byte{2}},
		Sources: []cp.Source{{
			DirAuthority: cp.DirAuthority{Nickname: "auth", Identity: cp.Fingerprint{0xAA}},
			Host:         "auth.example", Addr: addr("192.0.2.9:443"), DirPort: 80, Contact: "some one", VoteDigest: [20]byte{0xBB},
		}},
		Relays: []cp.Relay{{
			Nickname: "alpha", Identity: cp.Fingerprint{1}, Digest: cp.Digest{9}, Published: date("2026-02-28 12:34:56"),
			Addr: addr("192.0.2.1:9001"), DirPort: 9030, IPv6: addr("[2001:db8::1]:9002"),
			Flags: cp.Fast | cp.Guard | cp.Running | cp.Valid, Version: "Tor 0.4.9.2", Protocols: "Link=1-5 Relay=1,3",
			Bandwidth: 1<<32 - 1, HasBandwidth: true, GuardFraction: 40, HasGuardFraction: true, HasPolicy: true,
		}, {
			Nickname: "beta", Identity: cp.Fingerprint{2}, Digest: cp.Digest{10}, Published: date("2024-02-29 00:00:00"),
			Addr: addr("192.0.2.2:443"), Flags: cp.Exit | cp.Running | cp.Valid,
			Bandwidth: 20, HasBandwidth: true, Unmeasured: true, Policy: policy(t, "accept 443,80"), HasPolicy: true,
		}, {
			Nickname: "gamma", Identity: cp.Fingerprint{3}, Digest: cp.Digest{11}, Published: date("2026-02-28 00:00:00"),
			Addr: addr("192.0.2.3:65535"),
		}},
		Signatures: []cp.Signature{{Identity: cp.Fingerprint{0xAA}, SigningKey: cp.Fingerprint{0xCC}, Bytes: []byte{1, 2, 3}}},
	}
	want.Weights.Set(cp.Wgg, 6000)
	want.Weights.Set(cp.Wmg, -1)
	sameFields(t, parse(t, sample), want)
}

// sameFields compares what is exported, and so not the digests of the text.
func sameFields(t *testing.T, got, want *cp.Consensus) {
	t.Helper()
	g, w := reflect.ValueOf(*got), reflect.ValueOf(*want)
	for i := range g.NumField() {
		if f := g.Type().Field(i); f.IsExported() && !reflect.DeepEqual(g.Field(i).Interface(), w.Field(i).Interface()) {
			t.Errorf("%s:\n got %+v\nwant %+v", f.Name, g.Field(i), w.Field(i))
		}
	}
}

func TestWhatIsUnknownIsSkipped(t *testing.T) {
	const object = "-----BEGIN NOVEL THING-----\nAAAA\n-----END NOVEL THING-----\n"
	for name, text := range map[string]string{
		"keywords": strings.NewReplacer("\nr ", "\nnovel 1 2\nr ", "\nbandwidth-", "\nnovel\nbandwidth-").Replace(sample) + "novel\n",
		"objects":  strings.ReplaceAll(sample, "\nr ", "\nnovel\n"+object+"r "),
		"arguments": strings.NewReplacer("9030\n", "9030 x\n", "9002\n", "9002 x\n", "=40\n", "=40 x Novel=3\n", "80,443\n", "80,443 x\n",
			"method 33\n", "method 33 x\n", ":00:00\n", ":00:00 x\n", "200\n", "200 x\n", "=-1\n", "=-1 Wxx=y z\n", "0000\n", "0000 x\n").Replace(sample),
		"opt":         strings.NewReplacer("\nv ", "\nopt v ", "\nparams", "\nopt params").Replace(sample),
		"white space": strings.NewReplacer(" AQ", "\t AQ", " 192", "  192", "\ns ", "\n\n \ns\t", "\nw ", "\n w  ", " 12:", "\t12:", "2\npr", "2 \npr").Replace(sample),
		"algorithm":   sample + "directory-signature sha3 a b\n-----BEGIN SIGNATURE-----\nAQID\n-----END SIGNATURE-----\n",
	} {
		t.Run(name, func(t *testing.T) { sameFields(t, parse(t, text), parse(t, sample)) })
	}
}

func TestEveryMethodAndFlavor(t *testing.T) {
	for method := 1; method <= 40; method++ {
		for _, ns := range []bool{true, false} {
			n := docgen.Random(uint64(method), 20)
			n.Method, n.NS = method, ns
			c := parse(t, n.Consensus())
			if c.Method != method || (c.Flavor == cp.NS) != ns || len(c.Relays) != 20 {
				t.Errorf("method %d, ns %v: got method %d, %v, %d relays", method, ns, c.Method, c.Flavor, len(c.Relays))
			}
		}
	}
	first := edit(t, edit(t, sample, "consensus-method 33\n", ""), "directory-footer\nbandwidth-weights Wgg=6000 Wmg=-1\n", "")
	if c := parse(t, first); c.Method != 1 || len(c.Relays) != 3 || c.Weights != (cp.Weights{}) {
		t.Errorf("without a method or a footer: %+v", c)
	}
	if c := parse(t, docgen.Network{}.Consensus()); len(c.Relays) != 0 {
		t.Errorf("an empty network has %d relays", len(c.Relays))
	}
}

func TestPublishedWeights(t *testing.T) {
	for _, tc := range []struct {
		text, want string
		malformed  bool
	}{
		{"\nwfbw Wgg=8029 Wmg=1971", "Wgg=8029 Wmg=1971", false},
		{"\nwfbw wmg=1971 wgg=8029 ", "Wgg=8029 Wmg=1971", false},
		{" wgg=8029", "Wgg=8029", false},
		{" wgg=8029\nwfbw Wmg=1971 Wxx=1 novel", "Wgg=8029 Wmg=1971", false},
		{"\nwfbw Wgg=-5 Wed=70000", "Wed=70000 Wgg=-5", false},
		{"\nwfbw Wgg=1.5 Wmg=1", "Wmg=1", true},
		{"\nwfbw Wgg", "", true},
		{"\nwfbw Wgg=99999999999", "", true},
		{" wgg=1\nwfbw Wgg=1", "Wgg=1", true},
	} {
		c := parse(t, edit(t, sample, "GuardFraction=40", "GuardFraction=40"+tc.text))
		w := c.Relays[0].Weights
		if w == nil || w.String() != tc.want || w.Malformed(cp.Wgg) != tc.malformed || w.Malformed(cp.Wmg) {
			t.Errorf("%q: got %+v, want %q, malformed %v", tc.text, w, tc.want, tc.malformed)
		}
		if c.Relays[1].Weights != nil {
			t.Errorf("%q: the next relay has weights", tc.text)
		}
	}
}

func TestReadsWhatTorReads(t *testing.T) {
	want := parse(t, sample)
	for _, line := range []string{"-x", "-", "--- a b", "-----BEGIN", "-----END SIGNATURE-----"} {
		for _, after := range []string{"voting-delay 300 200\n", "v Tor 0.4.9.2\n", "directory-footer\n"} {
			if got := parse(t, edit(t, sample, after, after+line+"\n")); !reflect.DeepEqual(got.Relays, want.Relays) || got.Weights != want.Weights {
				t.Errorf("%q after %q changes the network", line, after)
			}
		}
	}
	if c := parse(t, edit(t, sample, "value 9 Ag", "value 9 g")); c.CurrentSharedRand != nil || *c.PreviousSharedRand != *want.PreviousSharedRand {
		t.Errorf("a malformed shared random value: got %v and %v", c.PreviousSharedRand, c.CurrentSharedRand)
	}
	text := string(docgen.Random(1, 8).Consensus())
	if got := parse(t, strings.ReplaceAll(text, "\ns ", "\nm "+strings.Repeat("A", 43)+"\nm ?\ns ")); !reflect.DeepEqual(got.Relays, parse(t, text).Relays) {
		t.Error(`a later "m" line changes the entry`)
	}
}

// The second entry's lines are known from the first, and so take a short cut.
func TestRepeatedLinesAreCheckedToo(t *testing.T) {
	for _, line := range []string{"s Fast Guard Novel Running Valid", "v Tor 0.4.9.2", "pr Link=1-5 Relay=1,3", "w Bandwidth=1", "p reject 1-65535"} {
		text := edit(t, sample, "65535 0\ns\n", "65535 0\n"+line+"\n"+line+"\n")
		if _, err := cp.ParseConsensus([]byte(text)); err == nil || !strings.Contains(err.Error(), "line 37: a second") {
			t.Errorf("%q twice: got %v", line, err)
		}
	}
}

func TestFaults(t *testing.T) {
	for _, tc := range []struct{ old, replacement, at, cause string }{
		{"status consensus", "status vote", "vote-status", "vote"},
		{"version 3\n", "version 2\n", "version 2", "version 3"},
		{"version 3\n", "version 3 novel\n", "novel", "flavour"},
		{"method 33", "method x", "method", "consensus method"},
		{"valid-until 2026-03-01 02:00:00\n", "", "r alpha", `missing "valid-until"`},
		{"valid-until 2026", "valid-until 2025", "valid-until", "follow one another"},
		{"after 2026-02-28", "after 2026-02-29", "valid-after", "malformed time"},
		{"300 200\n", "300 200\nvoting-delay 1 1\n", "delay 1 1", "a second"},
		{"300 200", "300", "voting-delay", "voting delay"},
		{"a1=2147483647", "a1=2147483648", "params", "malformed parameter"},
		{"a1=2147483647", "a=1", "params", "twice"},
		{"a1=2147483647", "b=1", "params", "out of order"},
		{"auth AA", "auth ZZ", "dir-source", "dir-source"},
		{"digest BB", "digest B", "vote-digest", "vote digest"},
		{"r beta", "r be_ta", "be_ta", "nickname"},
		{"r beta", "r \x1b[2J", "[2J", `"\x1b[2J"`},
		{"r beta", "r abcdefghijklmnopqrst", "abcdef", "nickname"},
		{"beta Ag", "beta A!", "beta", "identity"},
		{"beta Ag", "beta AQ", "beta", "listed twice"},
		{"beta Ag", "beta AA", "beta", "out of order"},
		{" CgAAAAAAAAAAAAAAAAAAAAAAAAA", "", "beta", "descriptor digest"},
		{"2024-02-29 00", "2024-02-29 24", "beta", "publication time"},
		{"2024-02-29", "2024-0x-29", "beta", "publication time"},
		{"192.0.2.2 ", "192.0.2.256 ", "beta", "IPv4"},
		{"192.0.2.2 ", "192.0.02.2 ", "beta", "IPv4"},
		{"192.0.2.2 ", "192.0.2 ", "beta", "IPv4"},
		{"2.2 443 0", "2.2 65536 0", "beta", "ORPort"},
		{"2.2 443 0", "2.2 443", "beta", "missing DirPort"},
		{"s Exit Running Valid\n", "", "r beta", `no "s" line`},
		{"s Exit Running Valid\n", "s Exit\ns Guard\n", "s Guard", `a second "s"`},
		{"4294967295", "4294967296", "Bandwidth", "bandwidth"},
		{"Fraction=40", "Fraction=101", "Fraction", "guard fraction"},
		{"Link=1-5", "Link=5-1", "pr Link", "protocol"},
		{"accept 80,443", "accept 80,65536", "p accept", "port range"},
		{"s\ndirectory-footer\nbandwidth-weights Wgg=6000 Wmg=-1\n", "", "r gamma", `no "s" line`},
		{"Wgg=6000", "Wgg=x", "bandwidth-weights", "bandwidth weight"},
		{"footer\n", "footer\nr late\n", "r late", "after the footer"},
		{"signature AA", "signature ZZ", "directory-signature", "signature line"},
		{"AQID", "AQ ID", "AQ ID", "object"},
		{"END SIGNATURE-----\n", "END SIGNATURE-----\nbandwidth-weights Wgg=1\n", "Wgg=1", "nothing vouches"},
		{"END SIGNATURE-----\n", "END SIGNATURE-----\n" + sample, "network-status-version", "second document"},
		{"s\n", "s\n" + sample, "network-status-version", "second document"},
		{"p reject 1-65535\n", "novel\n-----BEGIN X-----\n", "r beta", "object"},
	} {
		t.Run(tc.cause, func(t *testing.T) {
			text := edit(t, sample, tc.old, tc.replacement)
			c, err := cp.ParseConsensus([]byte(text))
			if c != nil {
				t.Error("got a consensus")
			}
			wantFault(t, err, text, tc.at, tc.cause)
		})
	}
}

func TestOtherDocuments(t *testing.T) {
	n := docgen.Random(1, 8)
	for cause, text := range map[string]string{
		"HTML":               "\n<!DOCTYPE html>\n<html><body>404</body></html>",
		"empty":              "",
		"vote":               edit(t, sample, "status consensus", "status vote"),
		"microdescriptors":   string(n.Microdescriptors()),
		"server descriptors": string(n.ServerDescriptors()),
		"ns/all":             "250+ns/all=\r\nr a b\r\n.\r\n250 OK\r\n",
		"gzip":               "\x1f\x8b\x08\x00",
		"hello":              "hello",
	} {
		if _, err := cp.ParseConsensus([]byte(text)); !errors.Is(err, cp.ErrWrongDocument) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", cause, err)
		}
	}
}

func TestCutOffAtEveryByte(t *testing.T) {
	microdesc := string(docgen.Random(1, 8).Consensus())
	for _, text := range []string{sample, microdesc} {
		start := strings.Index(text, "network-status-version") + len("network-status-version")
		for n := range len(text) - 1 { // the last is only the final newline
			_, err := cp.ParseConsensus([]byte(text[:n]))
			if err == nil || n >= start && !errors.Is(err, cp.ErrTruncated) {
				t.Fatalf("cut after %q: got %v", text[max(0, n-40):n], err)
			}
		}
	}
	second := from(sample, "directory-signature")
	for n := 1; n < len(second)-1; n++ {
		if _, err := cp.ParseConsensus([]byte(sample + second[:n])); !errors.Is(err, cp.ErrTruncated) {
			t.Fatalf("second signature cut after %q: got %v", second[:n], err)
		}
	}
}

func TestGluedEntries(t *testing.T) {
	novel := docgen.Random(2, 8)
	for i := range novel.Relays {
		novel.Relays[i].Lines = [][]string{nil, {"wfbw Wgg=1"}, {"novel"}}[i%3]
	}
	for _, text := range []string{sample, string(novel.Consensus())} {
		lines := strings.SplitAfter(text, "\n")
		for i, line := range lines {
			if !strings.HasPrefix(line, "r ") {
				continue
			}
			end := i + 1
			for !strings.HasPrefix(lines[end], "r ") && !strings.HasPrefix(lines[end], "directory-") {
				end++
			}
			before := strings.TrimSuffix(strings.Join(lines[:i], ""), "\n")
			entry, after := strings.Join(lines[i:end], ""), strings.Join(lines[end:], "")
			flat := strings.ReplaceAll(strings.TrimSuffix(entry, "\n"), "\n", " ") + "\n"
			for _, glued := range []string{entry, " " + entry, "\t" + entry, flat, " " + flat} {
				_, err := cp.ParseConsensus([]byte(before + glued + after))
				if want := fmt.Sprintf("line %d: two entries are glued", i); err == nil || !strings.HasPrefix(err.Error(), want) {
					t.Errorf("%q after %q: got %v, want %q", glued, lines[i-1], err, want)
				}
			}
		}
	}
}

func TestResultsOutliveTheBuffer(t *testing.T) {
	n := docgen.Random(3, 200)
	n.Authorities = docgen.Authorities(1)
	outlives(t, []byte(sample), func(b []byte) *cp.Consensus { return parse(t, b) })
	outlives(t, n.Consensus(), func(b []byte) *cp.Consensus { return parse(t, b) })
	outlives(t, n.Microdescriptors(), func(b []byte) []*cp.Descriptor { return parseAll(t, cp.ParseMicrodescriptors, b) })
	outlives(t, n.ServerDescriptors(), func(b []byte) []*cp.Descriptor { return parseAll(t, cp.ParseServerDescriptors, b) })
	outlives(t, n.Certificates(), func(b []byte) []*cp.Certificate { return parseAll(t, cp.ParseCertificates, b) })
}

func outlives[T *cp.Consensus | []*cp.Descriptor | []*cp.Certificate](t *testing.T, text []byte, parse func([]byte) T) {
	t.Helper()
	// Without its final newline, to tempt the parser into the spare capacity.
	buf := append(bytes.Clone(text[:len(text)-1]), '!')
	got := parse(buf[:len(buf)-1])
	if !bytes.Equal(buf[:len(buf)-1], text[:len(text)-1]) || buf[len(buf)-1] != '!' {
		t.Errorf("parsing a %T changed the buffer", got)
	}
	whole := bytes.Clone(text)
	gotWhole := parse(whole)
	clear(buf)
	clear(whole)
	if want := parse(text); !reflect.DeepEqual(got, want) || !reflect.DeepEqual(gotWhole, want) {
		t.Errorf("a %T changed with the buffer", got)
	}
}

func TestAllocations(t *testing.T) {
	n := docgen.Random(1, 7000)
	n.NS = true
	text := n.Consensus()
	if got := testing.AllocsPerRun(1, func() { parse(t, text) }); got >= 1000 {
		t.Errorf("%v allocations for 7,000 relays", got)
	}
}

func TestParamsAreClamped(t *testing.T) {
	params := parse(t, sample).Params
	for name, want := range map[string]int32{"a": -5, "a1": 5, "UseWaterfilling": 1, "absent": 3} {
		if got := params.Get(name, 3, -5, 5); got != want {
			t.Errorf("%s: got %d, want %d", name, got, want)
		}
	}
}
