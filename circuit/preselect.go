package circuit

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
)

// A Preselection says for how long a tor keeps to the guards of [Preselect].
type Preselection struct {
	// Until is when they run out, and tor goes back to drawing its own by classic
	// weights. Call Preselect again before then: nothing else is watching.
	Until time.Time
	// KeptUntil is the latest that tor still prefers guards that it drew and
	// confirmed before. It is zero if there are none.
	KeptUntil time.Time
	// Verdict says whether the selector's weights drew the guards that tor will pick.
	Verdict Verdict
}

// Preselect writes guards that sel draws into the data directory of a tor that
// is about to start, such as bine's. That tor builds its own circuits through
// them, and needs no Manager. Call it before every start: it keeps the guards in use,
// and renews the reserve. If tor is then not protected, it warns, and the [Verdict] says why.
//
// If it has guards to draw and no reasonably live consensus, as on a first run, it runs a
// tor that can carry no stream until there is one. So that tor reaches the network
// as yours will, and with the same exclusions, give it the same configuration:
// by [Torrc], [TorOption] and [TorBinary]. A "torrc-defaults" beside the torrc is
// read too. It refuses bridges, and a running tor.
//
// Guards that tor had confirmed before the first call stay first, unless
// [ReplaceGuards] is given. With [StateDir], the guards that a Manager has saved
// there are written ahead of any that are drawn, so that tor and a Manager that
// joins it have one set. It also takes [Logger] and [TorLog].
func Preselect(ctx context.Context, dataDir string, sel selector.Selector, opts ...Option) (p Preselection, err error) {
	o := collect(opts)
	switch {
	case sel == nil:
		return p, errNoSelector
	case o.guards != nil || o.onPath != nil || o.password != "" || o.logDestinations || o.onProgress != nil || o.steering != steerPaths:
		return p, errors.New("circuit: Guards, OnPath, Password, LogDestinations, OnProgress and GuardsOnly are not for Preselect")
	}
	c := preselect.Config{Tor: o.torConfig(dataDir), Selector: sel, Fetch: true, Now: o.clock.wall, Rand: o.rand}
	c.Tor.DefaultsFile = torproc.DefaultsBeside(o.torrc)
	if o.replace {
		c.Keep = guardsample.KeepScheme
	}
	if o.stateDir != "" {
		if c.Saved, err = selector.ReadGuards(o.stateDir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return p, err
		}
	}
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return p, err
	}
	if o.torrc != "" || len(o.torArgs) > 0 {
		if c.Options, err = torproc.Options(ctx, c.Tor); err != nil {
			return p, err
		}
	}
	r, err := preselect.Run(ctx, c)
	if err != nil {
		return p, err
	}
	log := newLogs(o)
	defer log.backlog.Flush()
	if r.LastTor.Ended() {
		log.urgent.Warn(torversion.EndedWarning, "version", r.LastTor.String())
	}
	for _, text := range r.Warnings {
		log.urgent.Warn(text)
	}
	if !r.Verdict.Protected {
		log.urgent.Warn("not protected: " + r.Verdict.Reason + "; ReplaceGuards drops the guards that these weights did not draw")
	}
	return Preselection{Until: r.Until, KeptUntil: r.InheritedUntil, Verdict: Verdict(r.Verdict)}, nil
}
