package archive

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/klauspost/compress/s2"

	"github.com/waterfill/waterfill/consensusparse"
)

// Each calls fn with every consensus, in rising order of valid-after time,
// and stops at fn's first error, which it returns. A data directory gives only
// its newer consensus. Of those that share a time, one that has descriptors
// comes first, or else the microdesc flavour. Finding none is an error.
//
// Archives are not in order inside, so their consensuses wait in a temporary
// file. One that is named like CollecTor's is opened only when its month comes.
func (in Inputs) Each(ctx context.Context, fn func(*consensusparse.Directory) error) error {
	r, sources, err := in.start()
	if err != nil {
		return err
	}
	defer r.close()
	q := queue{reading: r, fn: fn}
	defer q.spool.clear()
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
	if r.counts.Consensuses == 0 {
		return in.noConsensus(r.counts)
	}
	if err := q.deliverBefore(ctx, endOfTime); err != nil {
		return err
	}
	r.checkMatch()
	return nil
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

	// Its text is the whole of a plain file, or else lies compressed in the spool.
	path   string
	offset int64
	length int
}

// A queue puts consensuses in order.
type queue struct {
	*reading
	fn        func(*consensusparse.Directory) error
	waiting   []waiting
	spool     spool
	delivered time.Time
}

func (q *queue) add(ctx context.Context, s *source) error {
	// Unpacking is slow, but a plain file is read in no time beside what fn does.
	readShare := 0.5
	if ext := filepath.Ext(s.path); ext == "" || ext == ".tar" {
		readShare = 0.05
	}
	first := len(q.waiting)
	var packed []byte
	err := q.read(ctx, s, readShare, func(c consensus, d document) (err error) {
		if c.validAfter.Before(q.delivered) {
			return fmt.Errorf("%s: valid after %s, before the month in the archive's name; rename the archive", c.name, c.validAfter.Format(time.DateTime))
		}
		w := waiting{consensus: c, dataDir: s.dataDir}
		// A running tor replaces the files in its directory.
		if s.regular && s.dataDir == "" && d.verbatim && d.line == 1 && d.last {
			w.path = s.path
		} else {
			packed = s2.Encode(packed[:cap(packed)], d.text)
			w.length = len(packed)
			w.offset, err = q.spool.add(packed)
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
	// The consensuses of a data directory come one after the other.
	if first > 0 && len(added) == 1 && s.dataDir != "" && q.waiting[first-1].dataDir == s.dataDir {
		if added[0].supersedes(q.waiting[first-1].header) {
			q.waiting[first-1] = added[0]
		}
		q.waiting = q.waiting[:first]
	}
	return err
}

func (q *queue) deliverBefore(ctx context.Context, limit time.Time) error {
	nsFirst := q.counts.Microdescriptors == 0 && q.counts.ServerDescriptors > 0
	rank := func(w waiting) int {
		if w.microdesc == nsFirst {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(q.waiting, func(a, b waiting) int {
		return cmp.Or(a.validAfter.Compare(b.validAfter), rank(a)-rank(b))
	})
	for len(q.waiting) > 0 && q.waiting[0].validAfter.Before(limit) {
		w := q.waiting[0]
		q.waiting = q.waiting[1:]
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := q.deliver(w); err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(q.waiting, func(w waiting) bool { return w.path == "" }) {
		q.spool.clear()
	}
	return nil
}

func (q *queue) deliver(w waiting) error {
	text, err := q.text(w)
	if err != nil {
		return err
	}
	dir, err := q.join(w.consensus, text)
	if err != nil {
		return err
	}
	if !dir.Consensus.ValidAfter.Equal(w.validAfter) {
		return fmt.Errorf("%s: changed while it was being read", w.name)
	}
	q.delivered = w.validAfter
	if err := q.fn(dir); err != nil {
		return err
	}
	q.advance(w.work)
	return nil
}

func (q *queue) text(w waiting) ([]byte, error) {
	if w.path != "" {
		text, err := os.ReadFile(w.path)
		return text, pathError(err)
	}
	packed := make([]byte, w.length)
	if err := q.spool.read(packed, w.offset); err != nil {
		return nil, err
	}
	return s2.Decode(nil, packed)
}
