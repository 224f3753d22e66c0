package consensusparse_test

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
)

// The archived server descriptors predate Ed25519 and family keys, so a real
// tor writes a modern one. It needs no network for that.
func TestDescriptorFromTor(t *testing.T) {
	tortest.Require(t)
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	dir := t.TempDir()
	keys, empty := filepath.Join(dir, "keys"), filepath.Join(dir, "empty")
	if err := os.Mkdir(keys, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(empty, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	binary, err := torproc.Find()
	if err != nil {
		t.Fatal(err)
	}
	out, err := exec.CommandContext(ctx, binary, "-f", empty, "--defaults-torrc", empty, "--DisableNetwork", "1",
		"--DataDirectory", dir, "--keygen-family", filepath.Join(keys, "ours")).CombinedOutput()
	if err != nil {
		t.Skipf("tor makes family keys from 0.4.9 on: %v\n%s", err, out)
	}
	text, err := os.ReadFile(filepath.Join(keys, "ours.public_family_id"))
	if err != nil {
		t.Fatal(err)
	}
	id := strings.TrimSpace(string(text))

	const nobody = "AA00000000000000000000000000000000000000"
	tor, err := torproc.Start(ctx, torproc.Config{DataDir: dir, Args: []string{
		"DisableNetwork", "1", "GeoIPFile", empty, "GeoIPv6File", empty,
		"SocksPort", "0", "AssumeReachable", "1", "PublishServerDescriptor", "0",
		"Nickname", "sample", "Address", "192.0.2.1", "ORPort", "9001 IPv4Only", "FamilyId", id, "MyFamily", nobody,
		"ExitRelay", "1", "ExitPolicy", "accept *:80,accept *:443,reject *:*", "IPv6Exit", "1",
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer tor.Stop()
	conn, err := control.Dial(ctx, tor.ControlAddr(), control.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fingerprint, err := conn.GetInfo(ctx, "fingerprint")
	if err != nil {
		t.Fatal(err)
	}
	if text, err = conn.GetDocument(ctx, "status/fresh-relay-descs"); err != nil {
		t.Fatalf("%v\n%s", err, tor.Log())
	}
	text, _, _ = bytes.Cut(text, []byte("\nextra-info "))

	d := parseAll(t, cp.ParseServerDescriptors, text)[0]
	web := policy(t, "accept 80,443")
	if !slices.Equal(d.FamilyIDs, []cp.FamilyID{cp.FamilyID("ed25519:" + id)}) || d.Router.Identity.String() != fingerprint ||
		!slices.Contains(d.Family, cp.FamilyMember{Identity: cp.Fingerprint{0xAA}}) ||
		d.Policy != web || d.PolicyIPv6 != web || !d.HasNtorKey || !d.Router.Protocols.Supports("Relay", 2) {
		t.Errorf("family %s, relay %s: got %+v, %+v from\n%s", id, fingerprint, d, d.Router, text)
	}
}
