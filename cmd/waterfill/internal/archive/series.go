package archive

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/ahead"
)

// Each calls fn with a consensus for each valid-after time, in rising order, and
// stops at fn's first error, which it returns. Of a data directory's two, only the
// newer counts. Finding none is an error. It also returns how many consensuses it
// has left out for repeating a time.
//
// Archives are not in order inside, so their consensuses wait in a temporary
// file. One that is named like CollecTor's is opened only when its month comes.
func (in Inputs) Each(ctx context.Context, fn func(*consensusparse.Directory) error) (repeats int, err error) {
	r, sources, err := in.start()
	if err != nil {
		return 0, err
	}
	defer r.close()
	q := queue{reading: r, fn: fn}
	defer q.shelf.clear()
	if err = q.run(ctx, sources); q.repeats > 0 {
		r.warnf("consensuses left out for repeating another's time: %d; the first is %s", q.repeats, q.firstRepeat)
	}
	return q.repeats, err
}

// endOfTime is later than any date of four digits.
var endOfTime = time.Date(10000, 1, 2, 0, 0, 0, 0, time.UTC)

var monthly = regexp.MustCompile(`^(?:consensuses|microdescs)-(\d{4}-\d\d)\.tar(?:\.\w+)?$`)

// month returns the earliest time that the name of s allows, or the zero time.
func (s *source) month() time.Time {
	match := monthly.FindStringSubmatch(filepath.Base(s.path))
	if match == nil || s.auxiliary {
		return time.Time{}
	}
	month, _ := time.Parse("2006-01", match[1])
	return month
}

// A waiting consensus is one whose turn has not come. It takes some 150 bytes.
type waiting struct {
	consensus
	dataDir string
	work    float64 // its share of the progress

	// Its text is the whole of a plain file, or else lies on the shelf.
	path string
	spot spot
}

// A queue puts consensuses in order.
type queue struct {
	*reading
	fn        func(*consensusparse.Directory) error
	waiting   []waiting
	shelf     shelf
	delivered time.Time

	repeats     int
	firstRepeat string
}

func (q *queue) run(ctx context.Context, sources []source) error {
	slices.SortStableFunc(sources, func(a, b source) int { return a.month().Compare(b.month()) })
	for i := range sources {
		if month := sources[i].month(); !month.IsZero() {
			if err := q.deliverBefore(ctx, month); err != nil {
				return err
			}
		}
		if err := q.add(ctx, &sources[i]); err != nil {
			return err
		}
	}
	if q.counts.Consensuses == 0 {
		return q.noConsensus()
	}
	if err := q.deliverBefore(ctx, endOfTime); err != nil {
		return err
	}
	q.checkMatch()
	return nil
}

func (q *queue) add(ctx context.Context, s *source) error {
	// Unpacking is slow, but a plain file is read in no time beside what fn does.
	readShare := 0.5
	if ext := filepath.Ext(s.path); ext == "" || ext == ".tar" {
		readShare = 0.05
	}
	first := len(q.waiting)
	err := q.read(ctx, s, readShare, func(c consensus, d document) (err error) {
		if c.validAfter.Equal(q.delivered) {
			q.repeat(c)
			return nil
		} else if c.validAfter.Before(q.delivered) {
			return fmt.Errorf("%s: valid after %s, before the month in the archive's name; rename the archive", c.name, c.validAfter.Format(time.DateTime))
		}
		w := waiting{consensus: c, dataDir: s.dataDir}
		// A running tor replaces the files in its directory.
		if s.regular && s.dataDir == "" && d.verbatim && d.line == 1 && d.last && !d.mended {
			w.path = s.path
		} else {
			w.spot, err = q.shelf.put(d.text)
		}
		q.waiting = append(q.waiting, w)
		return err
	})
	added, work := q.waiting[first:], (1-readShare)*float64(s.size)
	if len(added) == 0 {
		q.advance(work)
	}
	for i := range added {
		added[i].work = work / float64(len(added))
	}
	if len(added) == 1 && s.dataDir != "" {
		q.dropStale(first)
	}
	return err
}

func (q *queue) repeat(c consensus) {
	if q.repeats++; q.repeats == 1 {
		q.firstRepeat = c.name
	}
}

// dropStale compares the last consensus in line with the other of its data directory.
// Tor keeps that of a flavour that it has stopped fetching, for years.
func (q *queue) dropStale(last int) {
	other := slices.IndexFunc(q.waiting[:last], func(w waiting) bool { return w.dataDir == q.waiting[last].dataDir })
	if other < 0 || q.waiting[other].validAfter.Equal(q.waiting[last].validAfter) {
		return
	}
	stale := other
	if q.waiting[last].validAfter.Before(q.waiting[other].validAfter) {
		stale = last
	}
	q.warnf("%s: left out, as the older consensus of a tor data directory", q.waiting[stale].name)
	q.advance(q.waiting[stale].work)
	q.waiting = slices.Delete(q.waiting, stale, stale+1)
}

// A bout is the consensuses of one time, and the first of each flavour, parsed.
type bout struct {
	all    []waiting
	rivals []rival
}

func (q *queue) deliverBefore(ctx context.Context, limit time.Time) error {
	slices.SortStableFunc(q.waiting, func(a, b waiting) int { return a.validAfter.Compare(b.validAfter) })
	var parsing ahead.Queue[bout]
	defer parsing.Discard()
	for {
		for parsing.Len() < ahead.Depth() && len(q.waiting) > 0 && q.waiting[0].validAfter.Before(limit) {
			n := 1
			for n < len(q.waiting) && q.waiting[n].validAfter.Equal(q.waiting[0].validAfter) {
				n++
			}
			all := q.waiting[:n]
			q.waiting = q.waiting[n:]
			parsing.Start(func() (bout, error) { return q.parse(all) })
		}
		if parsing.Len() == 0 {
			break
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		h, err := parsing.Next()
		if err == nil {
			err = q.deliver(h)
		}
		if err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(q.waiting, func(w waiting) bool { return w.path == "" }) {
		q.shelf.clear()
	}
	return nil
}

// parse may run on any goroutine, while nothing is put on the shelf.
func (q *queue) parse(all []waiting) (bout, error) {
	h := bout{all: all}
	for _, w := range all {
		if slices.ContainsFunc(h.rivals, func(r rival) bool { return r.microdesc == w.microdesc }) {
			continue
		}
		r := rival{consensus: w.consensus}
		use := func(text []byte) (err error) {
			r.parsed, err = w.parse(text)
			return err
		}
		var err error
		if w.path == "" {
			err = q.shelf.lend(w.spot, use)
		} else if text, readErr := os.ReadFile(w.path); readErr != nil {
			err = pathError(readErr)
		} else {
			err = use(text)
		}
		if err != nil {
			return h, err
		}
		if !r.parsed.ValidAfter.Equal(w.validAfter) {
			return h, fmt.Errorf("%s: changed while it was being read", w.name)
		}
		h.rivals = append(h.rivals, r)
	}
	return h, nil
}

func (q *queue) deliver(h bout) error {
	best, dir, err := q.choose(h.rivals)
	if err != nil {
		return err
	}
	used := slices.IndexFunc(h.all, func(w waiting) bool { return w.consensus == h.rivals[best].consensus })
	for i, w := range h.all {
		// The two flavours in a data directory are one consensus to its user.
		if i != used && (w.dataDir == "" || w.dataDir != h.all[used].dataDir) {
			q.repeat(w.consensus)
		}
	}
	q.delivered = dir.Consensus.ValidAfter
	if err := q.fn(dir); err != nil {
		return err
	}
	for _, w := range h.all {
		q.advance(w.work)
	}
	return nil
}
