// Package guardmodel is tor's guard algorithm for tests that last a year. It follows
// entrynodes.c of tor 0.4.9.15, under the public network's parameters, and reads and
// writes the text of a state file.
//
// It shares no code with package guardsample, and so none of its mistakes. In package
// circuit, TestOutageLeavesOnlyOurGuards shows on a real tor what it most depends on.
package guardmodel

import (
	"encoding/hex"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	day    = 24 * time.Hour
	layout = "2006-01-02T15:04:05"

	primaries, inUse   = 3, 2
	minUsable, maxSize = 20, 60
)

// A Guard is a member of the sample.
type Guard struct {
	ID [20]byte

	fields                                map[string]string // those that the model only passes on
	sampledOn, confirmedOn, unlistedSince time.Time
	primary, pending, down                bool
	lastTried                             time.Time
}

// Ours reports whether waterfill drew the guard.
func (g *Guard) Ours() bool { return g.fields["waterfill"] != "" }

// Confirmed reports whether the guard has carried a circuit.
func (g *Guard) Confirmed() bool { return !g.confirmedOn.IsZero() }

func (g *Guard) listed() bool { return g.unlistedSince.IsZero() }

// A Tor is one client, over all of its restarts.
type Tor struct {
	// Now is the time. The caller moves it.
	Now    time.Time
	Sample []*Guard

	rand       *rand.Rand
	otherLines string
	listed     []Relay
	lastOnline time.Time
	tried      map[string]bool
}

// A Relay is a guard of the consensus, with its classic weight.
type Relay struct {
	ID     [20]byte
	Weight float64
}

// New returns a tor with no guards.
func New(seed uint64) *Tor {
	return &Tor{rand: rand.New(rand.NewPCG(seed, 1)), tried: map[string]bool{}}
}

// Tried counts the guards that it has tried to connect to. A relay counts each time that it
// is sampled, as it would on a network so large that none is drawn twice.
func (t *Tor) Tried() int { return len(t.tried) }

// Load is a start with the given state.
func (t *Tor) Load(state string) {
	t.Sample, t.otherLines = nil, ""
	for line := range strings.Lines(state) {
		words, ok := strings.CutPrefix(line, "Guard in=default ")
		if !ok {
			t.otherLines += line
			continue
		}
		g := &Guard{fields: map[string]string{}}
		for word := range strings.FieldsSeq(words) {
			key, value, _ := strings.Cut(word, "=")
			g.fields[key] = value
		}
		_, _ = hex.Decode(g.ID[:], []byte(g.fields["rsa_id"])) // a bad one is never listed
		g.sampledOn, _ = time.Parse(layout, g.fields["sampled_on"])
		g.confirmedOn, _ = time.Parse(layout, g.fields["confirmed_on"])
		g.unlistedSince, _ = time.Parse(layout, g.fields["unlisted_since"])
		t.Sample = append(t.Sample, g)
	}
	place := func(g *Guard) int {
		n, _ := strconv.Atoi(g.fields["sampled_idx"])
		return n
	}
	slices.SortStableFunc(t.Sample, func(a, b *Guard) int { return place(a) - place(b) })
	for _, g := range t.Sample {
		maps.DeleteFunc(g.fields, func(key, _ string) bool { return !strings.HasPrefix(key, "waterfill") })
	}
}

// Save returns the state.
func (t *Tor) Save() string {
	var text strings.Builder
	for i, g := range t.Sample {
		fmt.Fprintf(&text, "Guard in=default rsa_id=%X sampled_on=%s sampled_idx=%d", g.ID, g.sampledOn.Format(layout), i)
		if g.listed() {
			text.WriteString(" listed=1")
		} else {
			text.WriteString(" listed=0 unlisted_since=" + g.unlistedSince.Format(layout))
		}
		if g.Confirmed() {
			fmt.Fprintf(&text, " confirmed_on=%s confirmed_idx=%d", g.confirmedOn.Format(layout), i)
		}
		for _, key := range slices.Sorted(maps.Keys(g.fields)) {
			text.WriteString(" " + key + "=" + g.fields[key])
		}
		text.WriteString("\n")
	}
	return text.String() + t.otherLines
}

func (t *Tor) backdate(most time.Duration) time.Time {
	return t.Now.Add(-time.Duration(t.rand.Int64N(int64(most)))).Truncate(time.Second)
}

// OnConsensus is sampled_guards_update_from_consensus.
func (t *Tor) OnConsensus(listed []Relay) {
	t.listed = listed
	t.Sample = slices.DeleteFunc(t.Sample, func(g *Guard) bool {
		if slices.ContainsFunc(listed, func(r Relay) bool { return r.ID == g.ID }) {
			g.unlistedSince = time.Time{}
		} else if g.listed() {
			g.unlistedSince = t.backdate(4 * day)
		}
		switch {
		case !g.listed() && t.Now.Sub(g.unlistedSince) > 20*day:
			return true
		case g.Confirmed():
			return t.Now.Sub(g.confirmedOn) > 60*day
		}
		return t.Now.Sub(g.sampledOn) > 120*day
	})
	t.updatePrimary()
}

// usable takes the retry times of a guard's first six hours of failing, which are the shortest.
func (t *Tor) usable(g *Guard) bool {
	wait := time.Hour
	if g.primary {
		wait = 10 * time.Minute
	}
	g.down = g.down && t.Now.Sub(g.lastTried) < wait
	return g.listed() && !g.down
}

func (t *Tor) where(is func(*Guard) bool) []*Guard {
	return slices.DeleteFunc(slices.Clone(t.Sample), func(g *Guard) bool { return !is(g) })
}

// expand is entry_guards_expand_sample.
func (t *Tor) expand() {
	for len(t.Sample) < max(minUsable, min(maxSize, len(t.listed)/5)) && len(t.where(t.usable)) < minUsable {
		var drawn Relay
		var total float64
		for _, r := range t.listed {
			if !slices.ContainsFunc(t.Sample, func(g *Guard) bool { return g.ID == r.ID }) {
				total += r.Weight
				if t.rand.Float64()*total < r.Weight {
					drawn = r
				}
			}
		}
		if total == 0 {
			return
		}
		t.Sample = append(t.Sample, &Guard{ID: drawn.ID, sampledOn: t.backdate(12 * day)})
	}
}

// updatePrimary is entry_guards_update_primary.
func (t *Tor) updatePrimary() {
	chosen := slices.Concat(
		t.where(func(g *Guard) bool { return g.listed() && g.Confirmed() }),
		t.where(func(g *Guard) bool { return g.listed() && !g.Confirmed() && g.primary }))
	if len(chosen) < primaries {
		t.expand()
		chosen = append(chosen, t.where(func(g *Guard) bool { return t.usable(g) && !g.Confirmed() && !g.primary })...)
	}
	chosen = chosen[:min(primaries, len(chosen))]
	for _, g := range t.Sample {
		g.primary = slices.Contains(chosen, g)
	}
}

// Primary returns the primary guards.
func (t *Tor) Primary() []*Guard { return t.where(func(g *Guard) bool { return g.primary }) }

// Pick is select_entry_guard_for_circuit. It returns nil when it has run through the sample.
func (t *Tor) Pick() *Guard {
	var g *Guard
	if up := t.where(func(g *Guard) bool { return g.primary && t.usable(g) }); len(up) > 0 {
		g = up[t.rand.IntN(min(inUse, len(up)))]
	} else if g = t.nonprimary(); g != nil {
		g.pending = true
	} else {
		for _, g := range t.Sample {
			g.down = false
		}
		return nil
	}
	g.lastTried = t.Now
	t.tried[fmt.Sprint(g.ID, g.sampledOn.Unix())] = true
	return g
}

func (t *Tor) nonprimary() *Guard {
	for _, confirmed := range []bool{true, false} {
		if !confirmed {
			t.expand()
		}
		for _, g := range t.Sample {
			if !g.primary && !g.pending && g.Confirmed() == confirmed && t.usable(g) {
				return g
			}
		}
	}
	return nil
}

// Failed is entry_guards_note_guard_failure.
func (t *Tor) Failed(g *Guard) {
	g.down = true
	g.pending = false
}

// Cancel is entry_guard_cancel, for a circuit that was closed before it was built.
func (t *Tor) Cancel(g *Guard) { g.pending = false }

// Succeeded is entry_guards_note_guard_success.
func (t *Tor) Succeeded(g *Guard) {
	g.down = false
	g.pending = false
	if !g.Confirmed() {
		g.confirmedOn = t.backdate(12 * day)
		t.updatePrimary()
	}
	if !g.primary && t.Now.Sub(t.lastOnline) > 10*time.Minute {
		for _, p := range t.Primary() {
			p.down = false
		}
	}
	t.lastOnline = t.Now
}

// Outage fails enough connections to take tor through any sample, and stops at a random
// place in it. It returns the one to four guards that tor is trying when the network returns.
func (t *Tor) Outage() (trying []*Guard) {
	for range maxSize + 1 + t.rand.IntN(maxSize) {
		if g := t.Pick(); g != nil {
			t.Failed(g)
		}
	}
	for range 1 + t.rand.IntN(4) {
		if g := t.Pick(); g != nil {
			trying = append(trying, g)
		}
	}
	return trying
}

// Block is a time in which every connection fails.
func (t *Tor) Block() {
	for _, g := range t.Outage() {
		t.Failed(g)
	}
}
