package circuit

import "time"

// A clock is the two clocks of a machine. Neither will do alone: the wall clock
// can be set back, and the monotonic one stands still while the machine sleeps.
type clock struct {
	wall func() time.Time
	mono func() time.Duration
}

func systemClock() clock {
	start := time.Now()
	return clock{
		wall: func() time.Time { return time.Now().Round(0) },
		mono: func() time.Duration { return time.Since(start) },
	}
}

func (c clock) now() instant { return instant{c.wall(), c.mono()} }

// An instant is a reading of both clocks. The zero instant is long ago.
type instant struct {
	wall time.Time
	mono time.Duration
}

func (t instant) isZero() bool { return t.wall.IsZero() }

func (t instant) add(d time.Duration) instant { return instant{t.wall.Add(d), t.mono + d} }

// since is for ages: it goes by whichever clock says that more time has passed.
func (t instant) since(then instant) time.Duration {
	return max(t.wall.Sub(then.wall), t.awakeSince(then))
}

// awakeSince is for timeouts: nobody is late for the time that we slept.
func (t instant) awakeSince(then instant) time.Duration { return t.mono - then.mono }

// before reports whether neither clock has reached a deadline.
func (t instant) before(deadline instant) bool { return t.since(deadline) < 0 }

// An alarm calls a function when the earliest time that it was asked for comes.
// It does not tick, so an idle Manager costs a battery nothing.
type alarm struct {
	ring  func()
	timer *time.Timer // nil unless it is set
	due   time.Duration
}

// within makes the alarm ring in no more than d.
func (a *alarm) within(now instant, d time.Duration) {
	if a.timer == nil || now.mono+d < a.due {
		a.clear()
		a.timer, a.due = time.AfterFunc(d, a.ring), now.mono+d
	}
}

// clear unsets the alarm. The function that it rings must call this.
func (a *alarm) clear() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}
