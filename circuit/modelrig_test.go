package circuit

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// The tors that the model can be: the real ones that the other tests run on.
var olderTor, newerTor = torversion.Version{0, 4, 9, 11}, torversion.Version{0, 4, 9, 15}

const (
	site = "site.test:443"
	// twoGuards is the public network's parameter.
	twoGuards = "guard-n-primary-guards-to-use=2"
)

// A modelRig is for a test of our own logic. It runs on the model, where time passes only
// while everything waits. So a test that sleeps has seen all that could happen meanwhile.
type modelRig struct {
	*testing.T
	tor  *model
	log  logBuffer
	seed uint64
}

// onModel runs a test on a model whose tor has yet to fetch a directory.
func onModel(t *testing.T, c modelConfig, test func(*modelRig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &modelRig{T: t, tor: newModel(t, c)}
		t.Cleanup(func() {
			if t.Failed() {
				t.Logf("our log:\n%s", lastLines(r.log.String(), 40))
			}
		})
		test(r)
	})
}

// onBothModels runs a test on the older tor and on the newer.
func onBothModels(t *testing.T, c modelConfig, test func(*modelRig)) {
	t.Helper()
	for _, c.version = range []torversion.Version{olderTor, newerTor} {
		t.Run(c.version.String(), func(t *testing.T) { onModel(t, c, test) })
	}
}

func (r *modelRig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// change acts on the model at a moment when nothing is on its way, and lets the Manager hear of it.
func (r *modelRig) change(f func(tor *model)) {
	synctest.Wait()
	r.tor.do(func() { f(r.tor) })
	synctest.Wait()
}

// set takes names and values of tor's options in turn.
func (r *modelRig) set(pairs ...string) {
	changes := map[string]string{}
	for i := 0; i < len(pairs); i += 2 {
		changes[pairs[i]] = pairs[i+1]
	}
	r.change(func(tor *model) { tor.configure(changes) })
}

// holdsStreams reports whether tor leaves streams to a controller.
func (r *modelRig) holdsStreams() (holds bool) {
	r.change(func(tor *model) { holds = tor.conf[optLeaveStreams] == "1" })
	return holds
}

func (r *modelRig) setLink(state linkState) { r.change(func(tor *model) { tor.setLink(state) }) }

func (r *modelRig) join(sel selector.Selector, opts ...Option) (*Manager, error) {
	logger := slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	seeded := func(o *options) { o.rand = rand.NewPCG(r.seed, 1) }
	base := []Option{Guards(selector.NewGuards()), Logger(logger), r.tor.option, seeded}
	m, err := Attach(r.Context(), modelControl, reporting{sel, r.tor}, append(base, opts...)...)
	if err == nil {
		r.Cleanup(func() { m.Close() })
	}
	return m, err
}

func (r *modelRig) attachWith(sel selector.Selector, opts ...Option) *Manager {
	r.Helper()
	m, err := r.join(sel, opts...)
	r.must(err)
	return m
}

// attach returns a Manager with classic weights, once it has its spare circuits.
func (r *modelRig) attach(opts ...Option) *Manager {
	r.Helper()
	m := r.attachWith(abwrs.New(), opts...)
	r.must(m.Ready(r.Context()))
	time.Sleep(5 * time.Second)
	return m
}

// A dialer is a Manager, a Dialer or an app.
type dialer interface {
	Dial(network, address string) (net.Conn, error)
}

// An app is another application on the model's SocksPort.
type app struct {
	tor            *model
	user, password string
}

func (r *modelRig) app(user string) app { return app{r.tor, user, "secret-password"} }

func (a app) Dial(network, address string) (net.Conn, error) {
	host, service, _ := net.SplitHostPort(address) // the tests give no bad ones
	port, _ := strconv.ParseUint(service, 10, 16)
	conn, err := a.tor.dial(a.tor.t.Context(), network, modelSocks)
	if err != nil {
		return nil, err
	}
	if err := socksConnect(conn, a.user, a.password, host, uint16(port)); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func (r *modelRig) try(d dialer, addr string) error {
	c, err := d.Dial("tcp", addr)
	if err == nil {
		c.Close()
	}
	return err
}

// path returns the path of a new connection.
func (r *modelRig) path(d dialer) selector.Path {
	r.Helper()
	c, err := d.Dial("tcp", site)
	r.must(err)
	c.Close()
	return c.(*Conn).Path()
}

// freshPath is path on a circuit that has carried nothing.
func (r *modelRig) freshPath(m *Manager) selector.Path {
	r.Helper()
	m.NewIdentity()
	return r.path(m)
}

// dialing starts a dial, and returns a function that waits for it to succeed.
func (r *modelRig) dialing(d dialer) (wait func() net.Conn) {
	var c net.Conn
	done := make(chan error, 1)
	go func() {
		var err error
		c, err = d.Dial("tcp", site)
		done <- err
	}()
	synctest.Wait()
	return func() net.Conn {
		r.Helper()
		r.must(<-done)
		c.Close()
		return c
	}
}

// sent returns the streams that tor has sent to an exit, with one entry for each try.
func (r *modelRig) sent() (all []sentStream) {
	r.change(func(tor *model) { all = append(all, tor.sent...) })
	return all
}

// logged counts a text in the Manager's log.
func (r *modelRig) logged(text string) int {
	synctest.Wait()
	return strings.Count(r.log.String(), text)
}

// guardsOf describes the guards that a Manager has a stake in, or counts as down.
func guardsOf(m *Manager) (text string) {
	for _, g := range m.main.lasting().Status() {
		if g.Primary || g.Unreachable || !g.ConfirmedOn.IsZero() {
			text += fmt.Sprintf("\n%s primary=%t confirmed=%t down=%t", g.Nickname, g.Primary, !g.ConfirmedOn.IsZero(), g.Unreachable)
		}
	}
	return text
}

// modelRelay returns the identity of the relay whose nickname is "relay" and i. The
// guards come first, and of the rest the odd ones are exits.
func modelRelay(i int) consensusparse.Fingerprint { return docgen.ID(i) }
