package sim

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	day  = 24 * time.Hour
	week = 7 * day

	// maxSpan keeps sums of durations far from overflow.
	maxSpan = 100 * 365 * day
)

// A Visit is one stream in a user's schedule.
type Visit struct {
	At   time.Duration // from the start of the period
	Addr netip.Addr    // the destination; not needed for a resolve
	Port uint16        // 0 for a resolve
}

// A User is a schedule of streams that repeats. Every client follows it.
// The zero User is "simple=600".
type User struct {
	visits []Visit // by time, all within the period
	period time.Duration
	// calendar makes periods start on Monday 00:00 UTC, not with the simulation.
	calendar bool
}

// NewUser returns a user who makes the given visits in every period, the
// first of which starts with the simulation. A period of 0 stands for the
// fewest whole days that hold all visits.
func NewUser(visits []Visit, period time.Duration) (User, error) {
	if len(visits) == 0 {
		return User{}, errors.New("the schedule has no streams")
	}
	visits = slices.Clone(visits)
	slices.SortStableFunc(visits, func(a, b Visit) int { return cmp.Compare(a.At, b.At) })
	first, last := visits[0].At, visits[len(visits)-1].At
	if first < 0 || last > maxSpan || period < 0 || period > maxSpan {
		return User{}, errors.New("times and the period must lie between 0 and 100 years")
	}
	if period == 0 {
		period = last.Truncate(day) + day
	}
	if last >= period {
		return User{}, fmt.Errorf("the stream at %v lies outside the period of %v", last, period)
	}
	for _, v := range visits {
		if v.Port != 0 && !v.Addr.IsValid() {
			return User{}, fmt.Errorf("the stream at %v has a port but no address", v.At)
		}
	}
	return User{visits: visits, period: period}, nil
}

// ReadTrace reads visits in the form of TorPS's session traces: a line
// "SECONDS ADDRESS PORT" for each stream, with port 0 for a resolve. Blank
// lines and lines that start with "#" are skipped.
func ReadTrace(r io.Reader) ([]Visit, error) {
	var visits []Visit
	lines := bufio.NewScanner(r)
	n := 1
	for ; lines.Scan(); n++ {
		fields := strings.Fields(lines.Text())
		if len(fields) == 0 || fields[0][0] == '#' {
			continue
		}
		v, err := parseVisit(fields)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n, err)
		}
		visits = append(visits, v)
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("line %d: %w", n, err)
	}
	return visits, nil
}

func parseVisit(fields []string) (Visit, error) {
	if len(fields) != 3 {
		return Visit{}, fmt.Errorf("want SECONDS ADDRESS PORT, found %d fields", len(fields))
	}
	seconds, err := strconv.ParseFloat(fields[0], 64)
	if err != nil || math.IsNaN(seconds) || seconds < 0 || seconds > maxSpan.Seconds() {
		return Visit{}, fmt.Errorf("%.40q is not a number of seconds from the start", fields[0])
	}
	// Read as offsets, Unix times would put every stream decades after the run.
	if seconds >= 1e9 {
		return Visit{}, fmt.Errorf("%.40q looks like a Unix time: want seconds from the start of the trace", fields[0])
	}
	port, err := strconv.ParseUint(fields[2], 10, 16)
	if err != nil {
		return Visit{}, fmt.Errorf("%.40q is not a port", fields[2])
	}
	v := Visit{At: time.Duration(math.Round(seconds * float64(time.Second))), Port: uint16(port)}
	if port == 0 {
		return v, nil
	}
	addr, err := netip.ParseAddr(fields[1])
	if err != nil || addr.Zone() != "" {
		return Visit{}, fmt.Errorf("%.60q is not an IP address", fields[1])
	}
	v.Addr = addr.Unmap()
	return v, nil
}

// A cursor walks along a user's schedule.
type cursor struct {
	user User
	base time.Time // the start of the present period
	next int
}

// from returns a cursor at the first visit of a simulation that begins at start.
func (u User) from(start time.Time) *cursor {
	c := &cursor{user: u, base: start}
	if u.calendar {
		// Truncate counts from the zero Time, which is a Monday.
		c.base = start.Truncate(week)
	}
	c.skipTo(start)
	return c
}

// peek returns the next visit and its time.
func (c *cursor) peek() (Visit, time.Time) {
	v := c.user.visits[c.next]
	return v, c.base.Add(v.At)
}

func (c *cursor) advance() {
	if c.next++; c.next == len(c.user.visits) {
		c.next, c.base = 0, c.base.Add(c.user.period)
	}
}

// skipTo passes over the visits before t.
func (c *cursor) skipTo(t time.Time) {
	if whole := t.Sub(c.base).Truncate(c.user.period); whole > 0 {
		c.next, c.base = 0, c.base.Add(whole)
	}
	for _, at := c.peek(); at.Before(t); _, at = c.peek() {
		c.advance()
	}
}
