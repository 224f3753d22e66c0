package circuit

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/guardmodel"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
)

// This is the model as a tor that a Manager starts, with guards and circuits of its own.

// ownGuards is what such a tor has beside the rest of the model.
type ownGuards struct {
	*guardmodel.Tor
	network *guardmodel.Network
	dataDir string

	starts int
	// blocked says which guards cannot be reached. Nil stands for none.
	blocked func(*guardmodel.Guard) bool
	// carried holds the guard of each stream that has gone to an exit.
	carried []*guardmodel.Guard
	// The last NEWNYM was at lastNewNym, and newNyms counts them.
	lastNewNym time.Time
	newNyms    int
}

// withOwnGuards stops the model, for a Manager to start it on a state directory.
func (m *model) withOwnGuards(seed uint64, stateDir string) {
	m.halt()
	m.torrc[optLeaveStreams] = "0"
	m.own = &ownGuards{Tor: guardmodel.New(seed), network: guardmodel.NewNetwork(seed, m.wall()), dataDir: filepath.Join(stateDir, "tor")}
	m.torrc["DataDirectory"] = m.own.dataDir
	m.must(os.Mkdir(m.own.dataDir, 0o700))
	m.fillCache()
}

func (m *model) must(err error) {
	if err != nil {
		m.t.Error(err)
	}
}

// fillCache stands in for the tor that fetches a directory between two starts.
func (m *model) fillCache() {
	m.publish(m.wall().Truncate(time.Hour))
	m.fetched = map[string]bool{}
	for _, md := range m.listed {
		m.fetched[md] = true
	}
}

// onConsensus is for each one that tor gets.
func (m *model) onConsensus() {
	m.must(os.WriteFile(filepath.Join(m.own.dataDir, "cached-microdesc-consensus"), m.consensus, 0o600))
	if m.process != nil {
		m.guards().OnConsensus(m.own.network.Guards())
	}
}

func (m *model) guards() *guardmodel.Tor {
	m.own.Now = m.wall()
	return m.own.Tor
}

func (m *model) options(context.Context, torproc.Config) (control.Options, error) {
	options := make(control.Options)
	m.do(func() {
		for name, value := range m.torrc {
			options[name] = []string{value}
		}
	})
	return options, nil
}

func (m *model) start(_ context.Context, c torproc.Config) (torProcess, error) {
	state, err := os.ReadFile(filepath.Join(c.DataDir, torstate.Name))
	m.do(func() {
		m.own.starts++
		m.own.Load(string(state))
		m.boot()
		for option := range slices.Chunk(c.Args, 2) {
			m.conf[option[0]] = option[1]
		}
		m.guards().OnConsensus(m.own.network.Guards())
		m.after(time.Second, m.buildOwn)
	})
	return modelChild{m, make(chan struct{})}, err
}

type modelChild struct {
	*model
	done chan struct{}
}

func (c modelChild) ControlAddr() string   { return modelControl }
func (c modelChild) Done() <-chan struct{} { return c.done }
func (c modelChild) Err() error            { return nil }

func (c modelChild) Stop() {
	c.do(func() {
		c.halt()
		c.must(os.WriteFile(filepath.Join(c.own.dataDir, torstate.Name), []byte(c.own.Save()), 0o600))
		c.fillCache()
	})
	close(c.done)
}

func (m *model) entryGuards() (text string) {
	if m.own == nil {
		return ""
	}
	for _, g := range m.own.Sample {
		text += fmt.Sprintf("$%X %s\n", g.ID, map[bool]string{true: "up", false: "never-connected"}[g.Confirmed()])
	}
	return text
}

func (m *model) reaches(g *guardmodel.Guard) bool { return m.own.blocked == nil || !m.own.blocked(g) }

// buildOwn builds a circuit through the next guard that can be reached, if there is one.
func (m *model) buildOwn() {
	for g := m.guards().Pick(); g != nil; g = m.guards().Pick() {
		if m.reaches(g) {
			m.buildThrough(g)
			return
		}
		m.guards().Failed(g)
	}
}

// buildThrough gives the streams that wait to a new circuit, unless that is closed
// after its first hop. Then tor tries again, for as long as any waits.
func (m *model) buildThrough(g *guardmodel.Guard) {
	relays := m.own.network.At(m.validAfter).Relays[guardmodel.GuardCount:]
	m.lastID++
	c := &modelCircuit{id: control.CircuitID(m.lastID), conn: &modelConn{}, reached: 1}
	c.path = []consensusparse.Fingerprint{g.ID, relays[0].Identity, relays[1].Identity}
	m.circuits[c.id] = c
	m.event("CIRC %s", c.line(control.Extended))
	m.after(200*time.Millisecond, func() {
		waiting := slices.DeleteFunc(sorted(m.streams), func(s *modelStream) bool { return s.circuit != nil || s.client == nil })
		if m.circuits[c.id] != c {
			m.guards().Cancel(g)
			if len(waiting) > 0 {
				m.after(10*time.Second, m.buildOwn)
			}
			return
		}
		c.reached = len(c.path)
		m.guards().Succeeded(g)
		m.event("CIRC %s", c.line(control.Built))
		for _, s := range waiting {
			m.own.carried = append(m.own.carried, g)
			m.attach(s, c)
		}
		m.after(time.Minute, func() { m.closeCircuit(c, "FINISHED") })
	})
}

// outage takes tor through its sample. When the network returns, it fetches from the first
// guard that it is then trying, and builds circuits through the others.
func (m *model) outage() {
	for i, g := range m.guards().Outage() {
		switch {
		case !m.reaches(g):
			m.guards().Failed(g)
		case i > 0:
			m.buildThrough(g)
		default:
			m.lastID++
			m.guards().Succeeded(g)
			m.event("CIRC %d BUILT $%X BUILD_FLAGS=ONEHOP_TUNNEL PURPOSE=GENERAL", m.lastID, g.ID)
		}
	}
}

// signal puts off a NEWNYM until ten seconds after the last.
func (m *model) signal(name string) {
	if strings.EqualFold(name, "NEWNYM") {
		m.after(max(0, 10*time.Second-time.Since(m.own.lastNewNym)), func() {
			m.own.lastNewNym = time.Now()
			m.own.newNyms++
			m.event("SIGNAL NEWNYM")
		})
	}
}
