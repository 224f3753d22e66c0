// Package pathbias counts how often circuits through each guard fail. A guard
// that breaks the circuits whose exit it does not control leaves its clients
// with those whose exit it does, and only such counts show it.
package pathbias

import (
	"math"
	"sync"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Stage is the part of a circuit's life that a count is about.
type Stage uint8

// The stages.
const (
	Build Stage = iota // it got past its second hop: was it completed, and did it hold?
	Use                // it was given a stream: did the exit answer?
	numStages
)

// String returns "build" or "use".
func (s Stage) String() string { return [...]string{Build: "build", Use: "use"}[s] }

// A Level says how bad a guard's rate of success is.
type Level uint8

// The levels, by tor's names.
const (
	Normal Level = iota
	Notice
	Warn
	Extreme
	numLevels
)

// Limits are the thresholds for one stage.
type Limits struct {
	Min     float64            // no more attempts than this say nothing
	Below   [numLevels]float64 // the rate of success under which each level begins
	ScaleAt float64            // more attempts than this are scaled down, so that old ones fade
	Scale   float64
}

// Options names the torrc options that [LimitsFor] reads.
var Options = []string{
	"PathBiasCircThreshold", "PathBiasScaleThreshold", "PathBiasNoticeRate", "PathBiasWarnRate", "PathBiasExtremeRate",
	"PathBiasUseThreshold", "PathBiasScaleUseThreshold", "PathBiasNoticeUseRate", "PathBiasExtremeUseRate",
}

// LimitsFor returns a stage's limits as tor finds them: from an option that is
// in range, or else the consensus, or else a default.
func LimitsFor(stage Stage, options map[string]float64, params consensusparse.Params) Limits {
	count := func(option, param string, def, least int32) float64 {
		if n, set := options[option]; set && n >= float64(least) {
			return n
		}
		return float64(params.Get(param, def, least, math.MaxInt32))
	}
	rate := func(option, param string, def int32) float64 {
		if r, set := options[option]; set && r >= 0 {
			return r
		}
		return float64(params.Get(param, def, 0, 100)) / 100
	}
	divisor := params.Get("pb_scalefactor", 2, 2, math.MaxInt32)
	l := Limits{Scale: float64(params.Get("pb_multfactor", 1, 1, divisor)) / float64(divisor)}
	if stage == Use {
		l.Min = count("PathBiasUseThreshold", "pb_minuse", 20, 3)
		l.ScaleAt = count("PathBiasScaleUseThreshold", "pb_scaleuse", 100, 10)
		l.Below[Notice] = rate("PathBiasNoticeUseRate", "pb_noticeusepct", 80)
		l.Below[Extreme] = rate("PathBiasExtremeUseRate", "pb_extremeusepct", 60)
		return l
	}
	l.Min = count("PathBiasCircThreshold", "pb_mincircs", 150, 5)
	l.ScaleAt = count("PathBiasScaleThreshold", "pb_scalecircs", 300, 10)
	l.Below[Notice] = rate("PathBiasNoticeRate", "pb_noticepct", 70)
	l.Below[Warn] = rate("PathBiasWarnRate", "pb_warnpct", 50)
	l.Below[Extreme] = rate("PathBiasExtremeRate", "pb_extremepct", 30)
	return l
}

// A Count is one guard's record at one stage. Scaling leaves fractions.
type Count struct {
	Attempts  float64 `json:"attempts"`
	Successes float64 `json:"successes"`
}

func (c Count) level(l Limits) Level {
	level := Extreme
	for level > Normal && (c.Attempts <= l.Min || c.Successes/c.Attempts >= l.Below[level]) {
		level--
	}
	return level
}

type record struct {
	counts [numStages]Count
	told   [numStages]Level // the worst that Add has returned
}

// A Book holds the counts of one set of guards. The zero value keeps them in
// memory; see [Open]. It is safe for concurrent use.
type Book struct {
	mu     sync.Mutex
	guards map[consensusparse.Fingerprint]record
	path   string      // empty if the counts are not saved
	timer  *time.Timer // runs while the file is behind

	writing sync.Mutex // held, before mu, during a save
	onError func(error)
}

// Add counts an attempt, and returns the count that it leads to. The level is
// [Normal] unless this is the first time that the guard has done so badly.
func (b *Book) Add(guard consensusparse.Fingerprint, stage Stage, success bool, l Limits) (Count, Level) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.guards[guard]
	c := r.counts[stage]
	if c.Attempts++; success {
		c.Successes++
	}
	level := c.level(l)
	if level <= r.told[stage] {
		level = Normal
	}
	r.counts[stage], r.told[stage] = c, max(r.told[stage], level)
	if c.Attempts > l.ScaleAt {
		r.counts[stage] = Count{c.Attempts * l.Scale, c.Successes * l.Scale}
	}
	if b.guards == nil {
		b.guards = make(map[consensusparse.Fingerprint]record)
	}
	b.guards[guard] = r
	b.saveLater()
	return c, level
}

// Count returns a guard's record.
func (b *Book) Count(guard consensusparse.Fingerprint, stage Stage) Count {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.guards[guard].counts[stage]
}

// Keep forgets every guard for which keep is false.
func (b *Book) Keep(keep func(consensusparse.Fingerprint) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for guard := range b.guards {
		if !keep(guard) {
			delete(b.guards, guard)
			b.saveLater()
		}
	}
}
