package circuit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/internal/control"
)

const (
	// Failures are remembered for so long after the last of their kind, and so many kinds.
	failureMemory, maxCauses = time.Hour, 32
	// A stream that has waited for longWait is worth a warning, but not more often than warnGap.
	longWait, warnGap = 5 * time.Second, time.Minute
)

// A health is what is known of how well tor works, kept only to explain it. It
// has no lock of its own.
type health struct {
	clock clock
	log   logs

	bootstrap control.Bootstrap
	problem   string // the last of tor's that was logged

	// built is set once a circuit has been, on this connection.
	built bool
	// failing is why the last circuit failed, while none has been built since one
	// failed at its guard, or at all.
	failing string

	connectFailure control.Reason // why tor last failed to connect to a relay
	connectFailed  instant

	failures []Failure // the latest last
	warned   instant   // of waiting streams
}

func (h *health) noteBootstrap(b control.Bootstrap) {
	if h.bootstrap = b; b.Serious && b.Problem != h.problem {
		h.problem = b.Problem
		h.log.Warn("tor has trouble starting", "error", b.Problem)
	}
}

// connectCauses puts into words the reasons that tor gives for a failed connection.
var connectCauses = map[control.Reason]string{
	"CONNECTREFUSED": "connection refused",
	"CONNECTRESET":   "connection reset",
	"NOROUTE":        "no route to it",
	"TIMEOUT":        "connection timed out",
	"DONE":           "connection closed",
	"IDENTITY":       "it has the wrong key",
	"TLS_ERROR":      "the TLS handshake failed",
	"PT_MISSING":     "its pluggable transport is not running",
	"RESOURCELIMIT":  "this machine is out of sockets",
}

// explain says why a circuit has failed.
func (h *health) explain(e control.Circuit) string {
	reason := cmp.Or(e.RemoteReason, e.Reason, "closed")
	switch {
	case e.RemoteReason != "" || reason == "DESTROYED":
		return fmt.Sprintf("a relay ended the circuit (%s)", reason)
	case len(e.Path) == 0 && reason != "TIMEOUT":
		if cause := connectCauses[h.connectFailure]; cause != "" && h.clock.now().since(h.connectFailed) < time.Second {
			return "tor could not reach the guard: " + cause
		}
		return fmt.Sprintf("tor could not reach the guard (%s)", reason)
	case reason == "TIMEOUT":
		return tooSlow(len(e.Path))
	case reason == "CHANNEL_CLOSED":
		return "the connection to the guard broke"
	}
	return fmt.Sprintf("tor ended the circuit (%s)", reason)
}

func tooSlow(hopsReached int) string {
	return fmt.Sprintf("the %s did not answer in time", [...]string{"guard", "middle", "exit"}[min(hopsReached, 2)])
}

func (h *health) circuitBuilt() { h.built, h.failing = true, "" }

func (h *health) circuitFailed(why string, hopsReached int) {
	if hopsReached == 0 || !h.built {
		h.failing = why
	}
	h.count(FailedCircuit, why)
}

// count adds to the recent failures.
func (h *health) count(kind FailureKind, cause string) {
	f := Failure{Kind: kind, Cause: cause}
	h.failures = h.recent()
	if i := slices.IndexFunc(h.failures, func(o Failure) bool { return o.Kind == kind && o.Cause == cause }); i >= 0 {
		f = h.failures[i]
		h.failures = slices.Delete(h.failures, i, i+1)
	}
	f.Count, f.Last = f.Count+1, h.clock.wall()
	h.failures = append(h.failures[max(0, len(h.failures)+1-maxCauses):], f)
}

func (h *health) recent() []Failure {
	return slices.DeleteFunc(slices.Clone(h.failures), func(f Failure) bool { return h.clock.wall().Sub(f.Last) > failureMemory })
}

// held is [outlook.hold], with what tor says of its start.
func (m *Manager) held() error {
	err := m.outlook.hold(m.opts.clock.now())
	if errors.Is(err, errOffline) {
		return err
	}
	return m.pool.health.bootstrap.Explain(err)
}

// obstacle says why a new stream could not go now, if anything is known to stop it.
func (m *Manager) obstacle() error {
	if err := cmp.Or(m.Err(), m.held(), m.main.err); err != nil {
		return err
	}
	switch h := &m.pool.health; {
	case m.outlook.atFault != nil:
		return m.outlook.atFault
	case m.outlook.deadEnd:
		return nil // no circuit of ours will ever be built, but onion services may work
	case m.pool.uplink.outage != nil:
		return errNoRoute
	case h.failing != "":
		return errLastAttempt(h.failing)
	case h.built, m.opts.steering.torBuilds() && m.outlook.config.noPrediction: // then tor builds none unasked
		return nil
	}
	return m.pool.health.bootstrap.Explain(fmt.Errorf("%w: no circuit has been built yet", ErrNotReady))
}

// warnOfWaits tells the log why streams are held up.
func (m *Manager) warnOfWaits() {
	h, now := &m.pool.health, m.opts.clock.now()
	if len(m.router.queue) == 0 || now.since(h.warned) < warnGap {
		return
	}
	if s := m.router.queue[0]; now.awakeSince(s.queued) > longWait {
		h.warned = now
		cause := cmp.Or(m.obstacle(), s.lastErr, errors.New("circuits are slow to build"))
		m.log.Warn("streams are waiting", "error", m.router.discreet(cause), "streams", len(m.router.queue))
	}
}
