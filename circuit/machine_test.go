package circuit

import (
	"bytes"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A machine is a rig with a past: a wall clock that tor and the Manager share and
// that the test can jump, a network that it can cut, and a data directory that it
// can fill beforehand.
type machine struct {
	*rig
	link   *wire
	clock  skew
	dir    string // the state directory; tor's data is in "tor" under it
	binary string
	torrc  string
	tor    *torproc.Process
}

func newMachine(t *testing.T, torrc ...string) *machine {
	t.Helper()
	t.Parallel()
	tortest.Require(t, "faketime")
	h := &machine{rig: newBareRig(t), dir: t.TempDir()}
	h.link = h.uplink()
	h.torrc = h.torrcFile(append(torrc, "HTTPSProxy "+h.link.addr, "SocksPort auto")...)
	h.must(os.Mkdir(h.file(""), 0o700))
	h.jump(0)

	// The faketime command would fork, and tor must stay our own child.
	preload, err := fakeTimeLibrary()
	h.must(err)
	tor, err := torproc.Find()
	h.must(err)
	h.binary = filepath.Join(h.dir, "faketor")
	script := fmt.Sprintf("#!/bin/sh\nLD_PRELOAD='%s' FAKETIME_TIMESTAMP_FILE='%s' FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0 exec '%s' \"$@\"\n",
		bytes.TrimSpace(preload), filepath.Join(h.dir, "offset"), tor)
	// Another test may fork while a file is open here, which would make it busy.
	install := exec.Command("sh", "-c", `cat >"$0" && chmod 700 "$0"`, h.binary)
	install.Stdin = strings.NewReader(script)
	h.must(install.Run())
	return h
}

// fakeTimeLibrary tries more than once: the command fails if a process that was
// killed has left shared memory under the same process id.
var fakeTimeLibrary = sync.OnceValues(func() (path []byte, err error) {
	for range 10 {
		if path, err = exec.Command("faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD").Output(); err == nil {
			break
		}
	}
	return path, err
})

func (h *machine) file(name string) string { return filepath.Join(h.dir, "tor", name) }

// jump moves the wall clock, as a sleep does.
func (h *machine) jump(d time.Duration) {
	h.Helper()
	h.jumpTor(time.Duration(h.clock.wall.Load()) + d) // first, or we could ask for what tor still bars
	h.clock.wall.Add(int64(d))
}

// jumpTor sets how far tor's clock alone is from the real time.
func (h *machine) jumpTor(offset time.Duration) {
	h.Helper()
	path := filepath.Join(h.dir, "offset")
	h.must(os.WriteFile(path+".new", fmt.Appendf(nil, "%+d\n", int64(offset.Seconds())), 0o600))
	h.must(os.Rename(path+".new", path))
}

// boot starts a tor that nobody steers yet.
func (h *machine) boot() {
	h.Helper()
	var err error
	h.tor, err = torproc.Start(h.ctx, torproc.Config{Binary: h.binary, DataDir: h.file(""), TorrcFile: h.torrc})
	h.must(err)
	h.Cleanup(func() {
		h.tor.Kill()
		if h.Failed() {
			h.Logf("tor's log:\n%s", lastLines(h.tor.Log(), 20))
		}
	})
	h.spy = h.watch(h.tor.ControlAddr())
}

func (h *machine) attach(opts ...Option) *Manager {
	h.Helper()
	return h.attachAt(h.tor.ControlAddr(), abwrs.New(), append(opts, h.clock.option)...)
}

func (h *machine) start() *Manager {
	h.Helper()
	m, err := Start(h.ctx, abwrs.New(), h.options(StateDir(h.dir), TorBinary(h.binary), Torrc(h.torrc), h.clock.option)...)
	h.must(err)
	h.Cleanup(func() { m.Close() })
	return m
}

func (h *machine) info(key string) string {
	h.Helper()
	value, err := h.spy.GetInfo(h.ctx, key)
	h.must(err)
	return value
}

func (h *machine) awaitInfo(key, want string) {
	h.Helper()
	h.eventually(key+" is "+want, func() bool { return h.info(key) == want })
}

// loseRoute breaks every connection, and makes each new one fail at once, as
// without a route: the kernel has none for TCP to a multicast address.
func (h *machine) loseRoute() (restore func()) {
	h.spy.set("HTTPSProxy", "224.0.0.1:1")
	h.link.block(everything)
	return func() {
		h.link.block(nil)
		h.spy.set("HTTPSProxy", h.link.addr)
	}
}

// A cache describes a directory that tor fetched earlier: the network's present
// one, with other dates, signed again.
type cache struct {
	age   time.Duration // before the real time
	fresh time.Duration // by default an hour, as on the public network
	param string
	// edit rewrites each microdescriptor.
	edit func(nickname, text string) string
}

func (h *machine) fill(c cache) {
	h.Helper()
	if c.fresh == 0 {
		c.fresh = time.Hour
	}
	text := string(shared.network.Consensus(consensusparse.Microdesc))
	consensus, err := consensusparse.ParseConsensus([]byte(text))
	h.must(err)
	from := time.Now().UTC().Add(-c.age - time.Minute)
	for keyword, at := range map[string]time.Time{"valid-after": from, "fresh-until": from.Add(c.fresh), "valid-until": from.Add(c.fresh + 2*time.Hour)} {
		text = regexp.MustCompile(`\n`+keyword+` .*`).ReplaceAllString(text, "\n"+keyword+" "+at.Format(time.DateTime))
	}
	if c.param != "" {
		text = regexp.MustCompile(`\nparams.*`).ReplaceAllString(text, "")
		text = strings.Replace(text, "\ndir-source ", "\nparams "+c.param+"\ndir-source ", 1)
	}

	authority := func(i int, name string) []byte {
		data, _ := os.ReadFile(filepath.Join(shared.network.Dir(), "nodes", shared.network.Authorities()[i].Nickname, name)) // a journal may be absent
		return data
	}
	held := map[consensusparse.Digest]string{}
	for _, md := range regexp.MustCompile(`(?m)^@.*\n`).Split(string(authority(0, "cached-microdescs.new"))+string(authority(0, "cached-microdescs")), -1) {
		held[sha256.Sum256([]byte(md))] = md
	}
	var microdescs, certs []byte
	for _, r := range consensus.Relays {
		md := held[r.Digest]
		if c.edit != nil {
			md = c.edit(r.Nickname, md)
		}
		digest := sha256.Sum256([]byte(md))
		text = strings.Replace(text, base64.RawStdEncoding.EncodeToString(r.Digest[:]), base64.RawStdEncoding.EncodeToString(digest[:]), 1)
		microdescs = fmt.Appendf(microdescs, "@last-listed %s\n%s", from.Format(time.DateTime), md)
	}

	const keyword = "directory-signature "
	text = text[:strings.Index(text, "\n"+keyword)+1]
	digest := sha256.Sum256([]byte(text + keyword))
	for i := range shared.network.Authorities() {
		cert := authority(i, "keys/authority_certificate")
		block, _ := pem.Decode(authority(i, "keys/authority_signing_key"))
		key, err := x509.ParsePKCS1PrivateKey(block.Bytes)
		h.must(err)
		signature, err := rsa.SignPKCS1v15(nil, key, 0, digest[:])
		h.must(err)
		text += fmt.Sprintf("%ssha256 %s %X\n%s", keyword, regexp.MustCompile(`fingerprint (\w+)`).FindSubmatch(cert)[1],
			sha1.Sum(x509.MarshalPKCS1PublicKey(&key.PublicKey)), pem.EncodeToMemory(&pem.Block{Type: "SIGNATURE", Bytes: signature}))
		certs = append(certs, cert...)
	}
	h.must(errors.Join(h.write("cached-microdesc-consensus", text), h.write("cached-microdescs", string(microdescs)), h.write("cached-certs", string(certs))))
}

func (h *machine) write(name, text string) error {
	return os.WriteFile(h.file(name), []byte(text), 0o600)
}

// replaced makes every microdescriptor one that the network has since replaced.
func replaced(_, text string) string { return text + "older 1\n" }

// fillSample gives tor 20 guards, none of them listed.
func (h *machine) fillSample() {
	var state strings.Builder
	for i := range 20 {
		fmt.Fprintf(&state, "Guard in=default rsa_id=%040X nickname=filler%d sampled_on=%s sampled_idx=%d listed=1\n",
			i+1, i, time.Now().UTC().AddDate(0, 0, -3).Format("2006-01-02T15:04:05"), i)
	}
	h.must(h.write("state", state.String()))
}

// survivors stops tor, and counts the guards of fillSample that are left.
func (h *machine) survivors() int {
	h.Helper()
	h.spy.verify()
	h.tor.Stop()
	state, err := os.ReadFile(h.file("state"))
	h.must(err)
	return bytes.Count(state, []byte("nickname=filler"))
}

// dialing starts a dial, and returns a function that waits for it to succeed.
func (h *machine) dialing(m *Manager) (wait func() *Conn) {
	var c net.Conn
	done := make(chan error, 1)
	go func() {
		var err error
		c, err = m.DialContext(h.ctx, "tcp", h.echo)
		done <- err
	}()
	return func() *Conn {
		h.Helper()
		h.must(<-done)
		defer c.Close()
		h.must(ping(c))
		return c.(*Conn)
	}
}
