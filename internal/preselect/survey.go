package preselect

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/filelock"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/selector"
)

// RenewAhead is how long before its guards run out a tor is worth stopping.
const RenewAhead = 14 * 24 * time.Hour

// An Outlook says how a tor stands, and what a run would do for it.
type Outlook struct {
	Verdict Verdict
	// Until is as in [Result], for the guards that tor has now.
	Until time.Time
	// Running is set if a tor holds the data directory, and HasGuards if its state has any.
	Running, HasGuards bool
	// Due is set if tor is worth a run, and Fetches if that would download. A stopped tor
	// is worth any run that changes something. A running one would have to be stopped, so
	// it must be unprotected now or within [RenewAhead], and the run must mend that.
	Due, Fetches bool
}

// Survey takes no lock, and changes nothing. It reads descriptors, which is most of the
// cost of a run, only if one may be due. It fails, with the outlook, if that run would.
// If eager is set, a running tor counts as a stopped one.
func Survey(ctx context.Context, c Config, eager bool) (*Outlook, error) {
	file, damage, err := c.loadState()
	if err != nil {
		return nil, err
	}
	t, err := newTor(c, file)
	if err != nil {
		return nil, err
	}
	cache, err := t.readCache(loadConsensus)
	if err != nil {
		return nil, err
	}
	table, err := t.weigh(cache.network)
	if err != nil {
		return nil, err
	}
	o := &Outlook{
		Verdict: t.judge(cache, schemeOf(table)), Until: t.chosenUntil(cache).UTC(),
		Running: Running(c.Tor.DataDir), HasGuards: len(file.Contexts()) > 0,
	}
	if damage != nil {
		o.Verdict = Verdict{Scheme: o.Verdict.Scheme, Reason: fmt.Sprintf("tor's state is damaged (%v), so tor would draw its own guards", damage)}
		o.Until = time.Time{}
	}

	old := file.Bytes()
	cache.lack = cmp.Or(cache.lack, selector.ErrFewDescriptors) // so nothing is drawn
	if _, err = t.renewFrom(cache); err == nil && damage == nil && bytes.Equal(file.Bytes(), old) {
		return o, nil
	}
	eager = eager || !o.Running
	acceptable := o.Verdict.Protected || c.Keep == guardsample.KeepInherited
	if !eager && acceptable && o.Until.After(c.Now().Add(RenewAhead)) {
		return o, nil
	}

	mayFetch := c.Fetch && !t.offline()
	r, err := c.run(ctx, nil)
	switch {
	case IsLack(err) && mayFetch:
		o.Due, o.Fetches = true, true
	case err != nil:
		return o, err
	default:
		o.Due = r.Changed && (eager || o.improvedBy(r))
		o.Fetches = o.Due && mayFetch && r.Weights.LacksFamilies
	}
	return o, nil
}

// Running reports whether a tor holds a data directory.
func Running(dataDir string) bool { return filelock.Held(filepath.Join(dataDir, lockName)) }

// improvedBy reports whether a run gives protection, or adds more than a day to it.
func (o *Outlook) improvedBy(r *Result) bool {
	return r.Verdict.Protected && !o.Verdict.Protected || r.Until.After(o.Until.Add(24*time.Hour))
}

// chosenUntil returns when tor will first turn to a guard that is not [chosen].
func (t *tor) chosenUntil(cache *cache) guardsample.Time {
	until := guardsample.Never
	for _, context := range t.contextsInUse(cache) {
		until = min(until, cache.Lasts(t.storedSample(context, t.file.Record()), chosen))
	}
	return until
}

// loadConsensus loads a cache but for its descriptors, on which no verdict depends.
func loadConsensus(dir string) (*consensusparse.Directory, error) {
	d, err := consensusparse.LoadFS(consensusOnly{os.DirFS(dir)}, ".")
	if err != nil {
		return nil, fmt.Errorf("in %s: %w", dir, err)
	}
	return d, nil
}

type consensusOnly struct{ fs.FS }

func (c consensusOnly) Open(name string) (fs.File, error) {
	if strings.HasPrefix(name, "cached-microdescs") || strings.HasPrefix(name, "cached-descriptors") {
		return nil, fs.ErrNotExist
	}
	return c.FS.Open(name)
}
