package consensusparse_test

import (
	"errors"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

func TestRealFolders(t *testing.T) {
	type summary struct {
		flavor                    cp.Flavor
		method, relays, described int
		good                      int // signatures by today's authorities
	}
	want := map[string]summary{
		"2012-10-20-16": {cp.NS, 14, 2991, 0, 0},
		"2013-01-19-00": {cp.Microdesc, 14, 3102, 3097, 3},
		"2014-12-08-16": {cp.NS, 18, 6840, 0, 0},
		"2015-10-10-02": {cp.Microdesc, 20, 6498, 6498, 4},
		"2017-04-15-00": {cp.NS, 25, 7347, 0, 0},
		"2017-10-29-12": {cp.Microdesc, 26, 6596, 6596, 6},
		"2025-11-04-17": {cp.NS, 33, 9169, 0, 0},
		"2026-06-27-04": {cp.Microdesc, 35, 9609, 51, 9},
	}
	for _, folder := range tordata.Folders {
		t.Run(folder, func(t *testing.T) {
			d := load(t, tordata.Path(t, folder))
			c := d.Consensus
			v, err := c.Verify(d.Certificates, cp.VerifyOptions{At: c.ValidAfter})
			if got := (summary{c.Flavor, c.Method, len(c.Relays), d.Described(), v.Good}); got != want[folder] || d.Skipped != nil {
				t.Errorf("got %+v, want %+v; skipped %v", got, want[folder], d.Skipped)
			}
			if (err == nil) != (v.Good >= 5) {
				t.Errorf("%d good signatures, and error %v", v.Good, err)
			}
			if d.Certificates == nil {
				return
			}
			var then []cp.DirAuthority
			for _, s := range c.Sources {
				then = append(then, s.DirAuthority)
			}
			if v, err := c.Verify(d.Certificates, cp.VerifyOptions{Authorities: then, At: c.ValidAfter}); err != nil || v.Good != len(c.Signatures) {
				t.Errorf("against the authorities of its day: %d good of %d, error %v", v.Good, len(c.Signatures), err)
			}
			if _, err := c.Verify(d.Certificates, cp.VerifyOptions{Authorities: then, At: c.ValidAfter.AddDate(5, 0, 0)}); !errors.Is(err, cp.ErrNoQuorum) {
				t.Errorf("five years on: got %v", err)
			}
		})
	}
}

func TestRealFlavorsAgree(t *testing.T) {
	d := load(t, tordata.Path(t, "2017-10-29-12"))
	ns := parse(t, readReal(t, "2017-10-29-12", "cached-consensus"))
	if _, err := ns.Verify(d.Certificates, cp.VerifyOptions{At: ns.ValidAfter}); err != nil {
		t.Error(err)
	}
	full := map[cp.Fingerprint]cp.Relay{}
	for _, r := range ns.Relays {
		full[r.Identity] = r
	}
	for i, r := range d.Consensus.Relays {
		want := full[r.Identity]
		r.Digest, r.IPv6, r.Policy, r.HasPolicy = want.Digest, want.IPv6, d.Descriptors[i].Policy, true
		if r != want {
			t.Errorf("microdesc %+v\n       ns %+v", r, want)
		}
	}
}

// The authorities summarised the same descriptors for the consensus.
func TestRealServerDescriptors(t *testing.T) {
	descriptors := parseAll(t, cp.ParseServerDescriptors, readReal(t, "server-descriptors-2014-12-08"))
	d := cp.NewDirectory(load(t, tordata.Path(t, "2014-12-08-16")).Consensus, descriptors)
	exits, families := 0, 0
	for i, desc := range d.Descriptors {
		if desc == nil {
			continue
		}
		if r := d.Consensus.Relays[i]; desc.Policy != r.Policy || desc.Router.Identity != r.Identity || desc.Router.Addr != r.Addr {
			t.Errorf("the consensus has %+v\nthe descriptor %v, %+v", r, desc.Policy, desc.Router)
		}
		if !desc.Policy.RejectsAll() {
			exits++
		}
		if len(desc.Family) > 0 {
			families++
		}
	}
	if len(descriptors) != 867 || exits < 50 || families < 50 {
		t.Errorf("%d descriptors, of which %d joined: %d exits, %d with a family", len(descriptors), d.Described(), exits, families)
	}
}
