package sim

import (
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// Coverage says how well the consensuses covered the simulated period.
type Coverage struct {
	Consensuses int // used
	Repeats     int // skipped, because the one before had the same valid-after

	// A gap lasts from a consensus's fresh-until to the next one's valid-after.
	Gaps                int
	GapTime, LongestGap time.Duration
	// Held is how long the last consensus was used after its fresh-until.
	Held time.Duration

	// Relays counts the entries of all consensuses used, Described those with a
	// descriptor, and KnownPolicy those whose exit policy was not a guess.
	Relays, Described, KnownPolicy int64
}

// A span is a consensus and the time during which it is in force.
type span struct {
	dir         *consensusparse.Directory
	from, until time.Time
}

// cut splits s at t, if that lies inside it.
func (s span) cut(t time.Time) []span {
	if t.After(s.from) && t.Before(s.until) {
		return []span{{s.dir, s.from, t}, {s.dir, t, s.until}}
	}
	return []span{s}
}

// A timeline lays consensuses end to end.
type timeline struct {
	limit      time.Duration // 0 for none
	start, end time.Time
	coverage   Coverage
}

// spans reads one consensus ahead, since only the next shows when one ends.
func (l *timeline) spans(input iter.Seq2[*consensusparse.Directory, error]) iter.Seq2[span, error] {
	return func(yield func(span, error) bool) {
		var current *consensusparse.Directory
		var shortest time.Duration
		for next, err := range input {
			if err == nil && (next == nil || next.Consensus == nil) {
				err = errors.New("a directory has no consensus")
			}
			if err != nil {
				yield(span{}, err)
				return
			}
			at := next.Consensus.ValidAfter
			if current == nil {
				current, l.start = next, at
				continue
			}
			step := at.Sub(current.Consensus.ValidAfter)
			if step < 0 {
				yield(span{}, fmt.Errorf("the consensus of %s comes after that of %s: want them in order of time",
					formatTime(at), formatTime(current.Consensus.ValidAfter)))
				return
			}
			if step == 0 {
				l.coverage.Repeats++
				continue
			}
			if shortest == 0 || step < shortest {
				shortest = step
			}
			last := l.limit > 0 && at.Sub(l.start) >= l.limit
			if last {
				at = l.start.Add(l.limit)
			}
			if gap := at.Sub(current.Consensus.FreshUntil); gap > 0 {
				l.coverage.Gaps++
				l.coverage.GapTime += gap
				l.coverage.LongestGap = max(l.coverage.LongestGap, gap)
			}
			if !yield(l.use(current, at), nil) || last {
				return
			}
			current = next
		}
		if current == nil {
			yield(span{}, errors.New("the input holds no consensus"))
			return
		}
		c := current.Consensus
		until := c.FreshUntil
		switch {
		case l.limit > 0:
			until = l.start.Add(l.limit)
		case shortest > 0: // the last of a daily series stands for a day as well
			until = c.ValidAfter.Add(shortest)
		}
		l.coverage.Held = max(until.Sub(c.FreshUntil), 0)
		yield(l.use(current, until), nil)
	}
}

func (l *timeline) use(dir *consensusparse.Directory, until time.Time) span {
	l.end = until
	l.coverage.Consensuses++
	l.coverage.Relays += int64(len(dir.Consensus.Relays))
	for i := range dir.Consensus.Relays {
		described := dir.Descriptors != nil && dir.Descriptors[i] != nil
		if described {
			l.coverage.Described++
		}
		if described || dir.Consensus.Relays[i].HasPolicy {
			l.coverage.KnownPolicy++
		}
	}
	return span{dir, dir.Consensus.ValidAfter, until}
}
