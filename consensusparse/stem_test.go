package consensusparse_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

// A record is the fields of one relay, descriptor or header, as testdata/stem_dump.py prints them.
type record map[string]string

// TestAgainstStem compares every field that both parsers read, in every
// uncompressed document of the collection.
func TestAgainstStem(t *testing.T) {
	if race.Enabled || testing.Short() {
		t.Skip("slow, and nothing in it is concurrent")
	}
	root, python := tordata.Path(t), findStem(t)
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if !slices.ContainsFunc([]string{"consensus", "microdescs", "microdescs.new", "certs"}, func(s string) bool { return strings.HasSuffix(name, s) }) &&
			!strings.HasPrefix(name, "server-descriptors") {
			return nil
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			kind, ours := ourRecords(t, name)
			cmd := exec.CommandContext(t.Context(), python, filepath.Join("testdata", "stem_dump.py"), kind, filepath.Join(root, name))
			cmd.Stderr = t.Output()
			out, err := cmd.Output()
			if err != nil {
				t.Fatal(err)
			}
			compareRecords(t, ours, slices.Collect(bytes.Lines(out)))
		})
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func findStem(t *testing.T) string {
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.CommandContext(t.Context(), python, "-c", "import stem").Run() == nil {
			return python
		}
	}
	t.Skip("python3-stem is not installed")
	return ""
}

func compareRecords(t *testing.T, ours []record, lines [][]byte) {
	if len(ours) != len(lines) || len(ours) == 0 {
		t.Fatalf("we read %d records, stem %d", len(ours), len(lines))
	}
	differences := 0
	for i, line := range lines {
		var theirs record
		if err := json.Unmarshal(line, &theirs); err != nil || len(theirs) != len(ours[i]) {
			t.Fatalf("record %d: we have %v, stem %s (%v)", i, ours[i], line, err)
		}
		for field, want := range theirs {
			if got, ok := ours[i][field]; !ok || got != want {
				t.Errorf("record %d, %s: we read %q, stem %q", i, field, got, want)
				if differences++; differences == 5 {
					t.FailNow()
				}
			}
		}
	}
}

// ourRecords parses a file, and returns stem's name for its type.
func ourRecords(t *testing.T, name string) (kind string, records []record) {
	data := readReal(t, name)
	switch {
	case strings.HasSuffix(name, "microdesc-consensus"):
		return "network-status-microdesc-consensus-3", consensusRecords(parse(t, data))
	case strings.HasSuffix(name, "consensus"):
		return "network-status-consensus-3", consensusRecords(parse(t, data))
	case strings.HasSuffix(name, "certs"):
		for _, c := range parseAll(t, cp.ParseCertificates, data) {
			records = append(records, record{"identity": c.Identity.String(), "signing key": c.SigningKey.String(), "times": times(c.Published, c.Expires)})
		}
		return "dir-key-certificate-3", records
	case strings.Contains(name, "microdescs"):
		for _, d := range parseAll(t, cp.ParseMicrodescriptors, data) {
			records = append(records, record{
				"digest": hexOf(d.Digest[:]), "ntor": hexOf(d.NtorKey[:]), "ed25519": hexOf(d.Ed25519[:]),
				"family": members(d.Family), "policy": d.Policy.String(), "policy6": d.PolicyIPv6.String(),
			})
		}
		return "microdescriptor", records
	}
	for _, d := range parseAll(t, cp.ParseServerDescriptors, data) {
		records = append(records, serverRecord(d))
	}
	return "server-descriptor", records
}

func consensusRecords(c *cp.Consensus) []record {
	var params []string
	for _, p := range c.Params {
		params = append(params, fmt.Sprintf("%s=%d", p.Name, p.Value))
	}
	random := func(r *cp.SharedRand) string {
		if r == nil {
			return "0 "
		}
		return fmt.Sprintf("%d %x", r.Reveals, r.Value)
	}
	protocols := expander{}
	records := []record{{
		"microdesc": boolean(c.Flavor == cp.Microdesc), "method": strconv.Itoa(c.Method),
		"times": times(c.ValidAfter, c.FreshUntil, c.ValidUntil), "delays": fmt.Sprint(c.VoteDelay.Seconds(), c.DistDelay.Seconds()),
		"client versions": strings.Join(c.ClientVersions, ","), "server versions": strings.Join(c.ServerVersions, ","),
		"known flags": strings.Join(c.KnownFlags, " "), "params": strings.Join(params, " "), "weights": c.Weights.String(),
		"recommended client": protocols.expand(c.RecommendedClientProtocols), "required client": protocols.expand(c.RequiredClientProtocols),
		"recommended relay": protocols.expand(c.RecommendedRelayProtocols), "required relay": protocols.expand(c.RequiredRelayProtocols),
		"previous random": random(c.PreviousSharedRand), "current random": random(c.CurrentSharedRand),
	}}
	for _, s := range c.Sources {
		records = append(records, record{
			"source":  fmt.Sprintf("%s %v %s %v %d", s.Nickname, s.Identity, s.Host, s.Addr, s.DirPort),
			"contact": ascii(s.Contact), "vote digest": fmt.Sprintf("%X", s.VoteDigest),
		})
	}
	for _, s := range c.Signatures {
		records = append(records, record{"signature": fmt.Sprintf("%v %v %v %x", s.Algorithm, s.Identity, s.SigningKey, s.Bytes)})
	}
	for _, r := range c.Relays {
		rec := record{
			"nickname": r.Nickname, "identity": r.Identity.String(), "digest": hexOf(r.Digest[:]), "published": times(r.Published),
			"address": fmt.Sprint(r.Addr, r.DirPort), "ipv6": optional(r.IPv6), "flags": r.Flags.String(), "version": r.Version,
			"protocols": protocols.expand(r.Protocols), "unmeasured": boolean(r.Unmeasured), "bandwidth": "", "policy": "",
		}
		if c.Flavor == cp.NS {
			rec["digest"] = hexOf(r.Digest[:20])
		}
		if r.HasBandwidth {
			rec["bandwidth"] = fmt.Sprint(r.Bandwidth)
		}
		if r.HasPolicy {
			rec["policy"] = r.Policy.String()
		}
		records = append(records, rec)
	}
	return records
}

func serverRecord(d *cp.Descriptor) record {
	r := d.Router
	var rules []string
	for _, rule := range r.ExitRules {
		rules = append(rules, fmt.Sprintf("%s %v %d-%d", boolean(rule.Accept), rule.Prefix, rule.MinPort, rule.MaxPort))
	}
	return record{
		"digest": hexOf(d.Digest[:20]), "ntor": hexOf(d.NtorKey[:]), "ed25519": hexOf(d.Ed25519[:]),
		"family": members(d.Family), "policy6": d.PolicyIPv6.String(), "rules": strings.Join(rules, ", "),
		"nickname": r.Nickname, "identity": r.Identity.String(), "address": fmt.Sprint(r.Addr, r.DirPort), "ipv6": optional(r.IPv6),
		"published": times(r.Published), "uptime": fmt.Sprint(int64(r.Uptime / time.Second)),
		"platform": ascii(r.Platform), "contact": ascii(r.Contact), "protocols": expander{}.expand(r.Protocols),
		"bandwidth":   fmt.Sprint(r.BandwidthRate, r.BandwidthBurst, r.BandwidthObserved),
		"hibernating": boolean(r.Hibernating), "tunnelled": boolean(r.TunnelledDirServer),
	}
}

// An expander lists every version that Supports admits to, and remembers its answers.
type expander map[cp.Protocols]string

func (e expander) expand(p cp.Protocols) string {
	if _, ok := e[p]; !ok {
		var names, items []string
		for item := range strings.FieldsSeq(string(p)) {
			names = append(names, strings.Split(item, "=")[0])
		}
		slices.Sort(names)
		for _, name := range names {
			for version := range 64 {
				if p.Supports(name, version) {
					items = append(items, fmt.Sprintf("%s=%d", name, version))
				}
			}
		}
		e[p] = strings.Join(items, " ")
	}
	return e[p]
}

func members(family []cp.FamilyMember) string {
	var items []string
	for _, m := range family {
		items = append(items, strings.ToUpper(hexOf(m.Identity[:]))+m.Nickname)
	}
	slices.Sort(items)
	return strings.Join(slices.Compact(items), " ")
}

func times(ts ...time.Time) string {
	var items []string
	for _, t := range ts {
		items = append(items, t.Format(time.DateTime))
	}
	return strings.Join(items, " ")
}

func hexOf(b []byte) string {
	if slices.Max(b) == 0 {
		return ""
	}
	return hex.EncodeToString(b)
}

func optional(a netip.AddrPort) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func boolean(b bool) string { return map[bool]string{true: "True", false: "False"}[b] }

// ascii drops the bytes that stem may have replaced in decoding free text.
func ascii(s string) string {
	return string(slices.DeleteFunc([]byte(s), func(c byte) bool { return c >= 0x80 }))
}
