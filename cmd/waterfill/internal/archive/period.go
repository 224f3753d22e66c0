package archive

import (
	"path/filepath"
	"strings"
	"time"
)

// A Period is the times from From to To, both included. A zero end is open.
type Period struct{ From, To time.Time }

func (p Period) holds(t time.Time) bool {
	return !t.Before(p.From) && (p.To.IsZero() || !t.After(p.To))
}

// including returns the period widened to hold t. The zero period holds nothing yet.
func (p Period) including(t time.Time) Period {
	if p.From.IsZero() || t.Before(p.From) {
		p.From = t
	}
	if t.After(p.To) {
		p.To = t
	}
	return p
}

// misses reports whether the name of a monthly archive shows that it is of no use.
// One of microdescriptors may hold some that a later month lists.
func (p Period) misses(s *source) bool {
	month := s.month()
	if month.IsZero() {
		return false
	}
	over := !month.AddDate(0, 1, 0).After(p.From) && strings.HasPrefix(filepath.Base(s.path), "consensuses")
	return over || !p.To.IsZero() && month.After(p.To)
}
