package circuit

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/torversion"
)

// A model is a tor, its machine and its network, for tests under synctest. It
// fails the test when a stream goes where it must not. Each of its behaviours is
// one that a test shows on a real tor:
//
//	holds streams, until SocksTimeout                  TestControlConnectionBreaks, TestNoConsensusAtAll
//	forgets our options on a reload or a restart       TestReload, TestTorRestarts
//	when idle, fetches no descriptors until a stream   TestJoinIdleTor
//	never goes idle while it is steered                TestSleepEndsCircuits
//	when idle, closes unused circuits                  TestIdleTorClosesUnusedCircuits
//	when dormant, fetches nothing, even if restarted   TestTorSavedAsDormant
//	keeps a stale consensus, and backs off             TestJoinTorWithAStaleCache, TestTorHasBackedOff
//	reports a sleep, and gives up its circuits         TestSleepEndsCircuits
//	bars a relay that it had no route to, if older     TestTorsEmbargo
//	fails a circuit that gets no connection            TestDeadGuardIsStoodInFor, TestCachedDirectoryIsNotReadiness
//	waits for a connection that is not answered        TestSilentGuardMissesItsDeadline
//	fails a first hop when its connection closes       TestTorLosesAnEstablishedConnection
//	replaces a connection when a first hop times out   TestTorReplacesADeadConnection
//	detaches a silent stream, and one that is refused  TestSilentExitIsReplaced, TestRetriesAndErrors
//	draws guards in an outage, but not beyond its cap  TestOutageLeavesOnlyOurGuards
//	goes on with a guard whose circuits we close       TestTorTurnsToAGuardOfItsOwn
//	puts off a second NEWNYM                           TestGuardsOnlyFromAFirstRun
type model struct {
	t *testing.T
	modelConfig

	mu     sync.Mutex
	slept  time.Duration // how far the wall clock is ahead of the monotonic one
	link   linkState
	faults map[consensusparse.Fingerprint]guardFault
	// chosen counts the paths that the selector has drawn and tor has not been asked for.
	chosen map[[3]consensusparse.Fingerprint]int
	// withheld are the relays whose descriptors tor does not give, as if they had yet to come.
	withheld map[consensusparse.Fingerprint]bool
	// intercept may answer a command in tor's place, and returns "" to leave it to tor.
	intercept func(command string) (reply string)
	// cutOffAt makes so many circuits miss tor's learned timeout, with so many hops.
	cutOffAt struct{ circuits, hops int }
	// queued holds the events that a command causes, which follow its reply.
	queued *[]string
	sent   []sentStream // every try of every stream

	// What tor keeps on disk.
	validAfter  time.Time // zero if it has no consensus
	consensus   []byte
	listed      map[consensusparse.Fingerprint]string // each relay's microdescriptor
	fetched     map[string]bool                       // those that it has
	dormant     bool
	lastUseSeen time.Time // by the monotonic clock

	own *ownGuards // nil unless a Manager starts this tor

	*process // nil while tor is not running
	launches int
	recent   []string // the last of them, to explain a failure
}

type modelConfig struct {
	version torversion.Version // by default the newer tor
	params  string
	torrc   map[string]string
	// learnedTimeout is tor's limit for building a circuit. It is zero until tor has learnt one.
	learnedTimeout time.Duration
	// edit may change each relay before it is published.
	edit func(i int, r *docgen.Relay)
}

// A process is what tor loses when it ends.
type process struct {
	conf        map[string]string
	controllers map[*controller]bool
	conns       map[consensusparse.Fingerprint]*modelConn // those that new circuits take
	circuits    map[control.CircuitID]*modelCircuit
	streams     map[control.StreamID]*modelStream
	lastID      uint64
	barredUntil map[consensusparse.Fingerprint]time.Time

	predicting     bool
	predictedUntil time.Time
	wasted         int // circuits closed unused since the last stream
	hadEnough      bool
	backoff        time.Duration
	retryAt        time.Time
}

const modelGuards, modelRelays = 30, 50

func newModel(t *testing.T, c modelConfig) *model {
	m := &model{
		t: t, modelConfig: c, lastUseSeen: time.Now(), chosen: map[[3]consensusparse.Fingerprint]int{},
		faults: map[consensusparse.Fingerprint]guardFault{}, withheld: map[consensusparse.Fingerprint]bool{},
	}
	m.version = cmp.Or(c.version, newerTor)
	m.torrc = map[string]string{
		optLeaveStreams: "1", optNoPrediction: "0", "UseEntryGuards": "1", "EnforceDistinctSubnets": "1", "UseGuardFraction": "auto",
		"NumEntryGuards": "0", "NumPrimaryGuards": "0", "GuardLifetime": "0", "MaxCircuitDirtiness": "600", "CircuitBuildTimeout": "0",
		"SocksTimeout": "120", "ClientUseIPv4": "1", "MaxClientCircuitsPending": "32", "PathsNeededToBuildCircuits": "-1",
	}
	for _, name := range pathbias.Options {
		m.torrc[name] = "-1"
	}
	maps.Copy(m.torrc, c.torrc)
	m.do(m.boot)
	t.Cleanup(func() { m.do(m.halt) })
	return m
}

func (m *model) do(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

// after runs f later, unless tor has ended by then.
func (m *model) after(d time.Duration, f func()) {
	p := m.process
	time.AfterFunc(d, func() {
		m.do(func() {
			if m.process == p {
				f()
			}
		})
	})
}

func (m *model) wall() time.Time { return time.Now().Add(m.slept).UTC() }

// option gives a Manager the model's machine.
func (m *model) option(o *options) {
	o.dial = m.dial
	o.clock.wall = func() (now time.Time) {
		m.do(func() { now = m.wall() })
		return now
	}
}

func (m *model) boot() {
	m.process = &process{
		conf: maps.Clone(m.torrc), controllers: map[*controller]bool{}, barredUntil: map[consensusparse.Fingerprint]time.Time{},
		conns: map[consensusparse.Fingerprint]*modelConn{}, circuits: map[control.CircuitID]*modelCircuit{}, streams: map[control.StreamID]*modelStream{},
	}
	if m.wall().Sub(m.validAfter) > 5*24*time.Hour {
		m.validAfter = time.Time{}
	}
	m.predict()
	m.housekeeping()
}

func (m *model) halt() {
	if m.process == nil {
		return
	}
	for c := range m.controllers {
		c.Close()
	}
	for _, s := range m.streams {
		s.hangUp()
	}
	m.process = nil
}

func (m *model) housekeeping() {
	m.dormant = m.dormant || time.Since(m.lastUseSeen) > 24*time.Hour
	if m.conf[optNoPrediction] != "1" && m.wall().After(m.predictedUntil) {
		m.predicting = false
	}
	for _, c := range sorted(m.circuits) {
		// Only a circuit that we lost track of, as the connection broke, is left for tor to close.
		if c.orphan && time.Since(c.dirtySince) > 10*time.Minute && !c.dirtySince.IsZero() {
			m.closeCircuit(c, "FINISHED")
		}
	}
	m.fetch()
	m.after(20*time.Minute, m.housekeeping)
}

// noteUse is for any stream, and predict for one that reaches tor's attachment code.
func (m *model) noteUse() {
	if m.lastUseSeen = time.Now(); m.dormant {
		m.dormant = false
		m.after(time.Second, m.fetch)
	}
}

func (m *model) predict() {
	if !m.predicting {
		m.after(5*time.Second, m.fetch)
	}
	m.predicting, m.predictedUntil = true, m.wall().Add(45*time.Minute)
}

// fetch downloads what is due.
func (m *model) fetch() {
	now := m.wall()
	if !m.dormant && now.Sub(m.validAfter) > 2*time.Hour && !now.Before(m.retryAt) {
		if m.link == linkUp {
			m.publish(now.Truncate(time.Hour))
			m.backoff = 0
			m.event("STATUS_CLIENT NOTICE CONSENSUS_ARRIVED")
		} else {
			m.backoff = max(time.Second, 2*m.backoff)
			m.retryAt = now.Add(m.backoff)
			m.after(m.backoff, m.fetch)
		}
	}
	if !m.dormant && m.predicting && m.link == linkUp && m.live() {
		m.fetched = map[string]bool{}
		for _, md := range m.listed {
			m.fetched[md] = true
		}
	}
	if enough := m.enough(); enough != m.hadEnough {
		m.hadEnough = enough
		m.event("STATUS_CLIENT NOTICE %s", map[bool]string{true: "ENOUGH_DIR_INFO", false: "NOT_ENOUGH_DIR_INFO"}[enough])
	}
}

// publish gives tor the consensus of a time. Each relay has a new descriptor every week.
func (m *model) publish(at time.Time) {
	if m.own != nil {
		m.install(m.own.network.At(at))
		m.onConsensus()
		return
	}
	n := docgen.Network{ValidAfter: at, Params: m.params}
	for i := range modelRelays {
		week := (int(at.Unix()/86400) + i) / 7
		r := docgen.Relay{Identity: docgen.ID(i), Bandwidth: 1000 + 10*i, Flags: docgen.Guard, FamilyIDs: []string{docgen.FamilyID(fmt.Sprint(i, week))}}
		if i >= modelGuards {
			r.Flags = []string{docgen.Middle, docgen.Exit}[i%2]
		}
		if m.edit != nil {
			m.edit(i, &r)
		}
		n.Relays = append(n.Relays, r)
	}
	m.install(n)
}

func (m *model) install(n docgen.Network) {
	m.validAfter, m.consensus, m.listed = n.ValidAfter, n.Consensus(), map[consensusparse.Fingerprint]string{}
	const first = "onion-key\n"
	for i, md := range bytes.Split(n.Microdescriptors(), []byte(first))[1:] {
		m.listed[n.Relays[i].Identity] = first + string(md)
	}
}

func (m *model) live() bool { return m.wall().Sub(m.validAfter).Abs() <= 27*time.Hour }

func (m *model) described() (n int) {
	for _, md := range m.listed {
		if m.fetched[md] {
			n++
		}
	}
	return n
}

func (m *model) enough() bool { return m.live() && m.described() >= len(m.listed)*85/100 }

// sleep moves the wall clock alone.
func (m *model) sleep(d time.Duration) {
	if m.slept += d; m.process == nil {
		return
	}
	m.event("STATUS_GENERAL WARN CLOCK_JUMPED TIME=%d IDLE=0", int(d.Seconds()))
	m.event("STATUS_CLIENT NOTICE CIRCUIT_NOT_ESTABLISHED REASON=CLOCK_JUMPED")
	m.abandonCircuits()
	m.after(time.Second, m.fetch)
}

func (m *model) reload() {
	changes := maps.Clone(m.torrc)
	changes[optNote] = ""
	m.event("SIGNAL RELOAD")
	m.configure(changes)
	for _, c := range m.circuits {
		c.unusable = !c.dirtySince.IsZero()
	}
}

func (m *model) configure(changes map[string]string) {
	var lines strings.Builder
	for name, value := range changes {
		if m.conf[name] != value {
			m.conf[name] = value
			fmt.Fprintf(&lines, "650-%s=%s\r\n", name, value)
		}
	}
	if lines.Len() > 0 {
		m.broadcast("650-CONF_CHANGED\r\n" + lines.String() + "650 OK\r\n")
	}
}
