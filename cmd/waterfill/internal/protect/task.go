package protect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
)

// A task is what a worker does. All in this file runs in a worker.
type task int

const (
	look       task = iota // gives the verdict, and says what renew would do
	renew                  // saves the settings, and draws guards if tor is stopped
	findTraces             // says whether there is anything to forget
	forget                 // removes our files and marks
)

type request struct {
	Task task
	Tor  Tor
	// Scheme holds flags. Like KeepCurrent, it is nil to go by the saved settings.
	Scheme      []string
	KeepCurrent *bool
	NoFetch     bool
	Limit       limit
}

// A report is how a tor stands after a task.
type report struct {
	preselect.Outlook
	DataDir string
	// Relative is set if tor's options name its data directory from the current folder.
	Relative    bool
	KeepCurrent bool
	// NewSettings is set if they differ from the saved ones, and Changed if guards were written.
	NewSettings, Changed bool
	// Failure says why guards cannot be drawn. Lacks is set if that is for want of a
	// directory, and Bridges if tor uses those. Offline is set if tor has DisableNetwork 1.
	Failure                 string
	Lacks, Bridges, Offline bool
	Warnings                []string
}

// lasts reports whether tor is protected now, and will be for so long.
func (r *report) lasts(d time.Duration) bool {
	return r.Verdict.Protected && time.Until(r.Verdict.Until) >= d
}

// waitsForExpiry reports whether all that is amiss is what --keep-current asked for.
func (r *report) waitsForExpiry() bool {
	return r.KeepCurrent && !r.Verdict.Protected && !r.Due && r.Until.After(time.Now())
}

func (r *report) fail(err error) {
	r.Failure = err.Error()
	r.Lacks = preselect.IsLack(err)
	if r.Bridges = errors.Is(err, preselect.ErrBridges); r.Bridges {
		r.Verdict.Reason = r.Failure
	}
}

func (q request) perform(ctx context.Context) (*report, error) {
	c := preselect.Config{Now: time.Now, SetAside: true, Fetch: true, Patience: q.Limit.Reach}
	cleanUp, err := q.Tor.configure(&c.Tor)
	defer cleanUp()
	if err == nil {
		c.Options, err = torproc.Options(ctx, c.Tor)
	}
	undoing := q.Task == findTraces || q.Task == forget
	if err != nil && undoing { // a torrc that tor refuses must not prevent that
		if guessed := guessOptions(q.Tor, func(string) bool { return true }).dataDir; guessed != "" {
			c.Options, err = control.Options{"DataDirectory": {guessed}}, nil
		}
	}
	if err != nil {
		return nil, err
	}
	r := &report{Offline: c.Options.Get("DisableNetwork") == "1"}
	if err := r.findDataDir(c.Options); err != nil {
		return nil, err
	}
	c.Tor.DataDir = r.DataDir
	if undoing {
		return r, r.undo(q.Task)
	}
	return r, q.protect(ctx, c, r)
}

// configure says how to run a tor, but for its data directory.
func (t Tor) configure(c *torproc.Config) (cleanUp func(), err error) {
	cleanUp = func() {}
	*c = torproc.Config{Binary: t.Binary, TorrcFile: t.Torrc, DefaultsFile: t.Defaults, Args: t.Args}
	if t.Prefs != "" && !exists(t.Torrc) {
		c.TorrcFile = "" // the browser makes it when it first runs
	} else if _, err := readTorrc(t.Torrc); err != nil {
		return cleanUp, err
	}
	if t.Defaults == "" {
		return cleanUp, nil
	}
	defaults, err := readTorrc(t.Defaults)
	if err != nil || t.fillIn(defaults) == defaults {
		return cleanUp, err
	}
	f, err := os.CreateTemp("", "waterfill-defaults-")
	if err != nil {
		return cleanUp, err
	}
	c.DefaultsFile = f.Name()
	_, err = f.WriteString(t.fillIn(defaults))
	return func() { os.Remove(f.Name()) }, errors.Join(err, f.Close())
}

func readTorrc(path string) (string, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a plain file", path)
	}
	text, err := atomicfile.Read(path, maxTorrcSize)
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w; the owner of tor's data directory must be able to read it, as tor must when it reloads", err)
	}
	return string(text), err
}

// findDataDir sets the data directory that tor's options name, which must be ours.
func (r *report) findDataDir(options control.Options) (err error) {
	dir := options.Get("DataDirectory")
	if dir == torproc.Foreign {
		return errors.New("tor's data directory is another user's; run this as that user, or with sudo")
	}
	if runtime.GOOS == "windows" {
		dir = cmp.Or(dir, filepath.Join(os.Getenv("APPDATA"), "tor"))
	}
	dir = cmp.Or(dir, "~/.tor")
	if rest, ok := strings.CutPrefix(dir, "~/"); ok {
		home, err := os.UserHomeDir()
		if err != nil {
			return fmt.Errorf("tor's data directory is %s: %w", dir, err)
		}
		dir = filepath.Join(home, rest)
	}
	r.Relative = !filepath.IsAbs(dir)
	if r.DataDir, err = filepath.Abs(dir); err != nil {
		return err
	}
	return checkNotMisled(r.DataDir, options.Get("CacheDirectory"))
}

// checkNotMisled fails if we are root, and somebody else controls one of tor's folders.
func checkNotMisled(dirs ...string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return checkOnlyRootControls(slices.DeleteFunc(dirs, func(dir string) bool { return dir == "" })...)
}

// protect does the tasks look and renew.
func (q request) protect(ctx context.Context, c preselect.Config, r *report) error {
	saved, err := loadSettings(r.DataDir)
	if err != nil {
		return err
	}
	wanted, scheme, err := q.settle(saved, r.DataDir)
	if err != nil {
		return err
	}
	r.NewSettings = !wanted.equal(saved)
	r.KeepCurrent = wanted.KeepCurrent
	c.Selector = selector.New(scheme)
	if !wanted.KeepCurrent {
		c.Keep = guardsample.KeepScheme
	}
	if q.Tor.Prefs != "" {
		bridges, err := browserUsesBridges(q.Tor.Prefs)
		if err != nil {
			return err
		} else if bridges {
			r.fail(fmt.Errorf("Tor Browser is set to use bridges, and %w", preselect.ErrBridges))
			return nil
		}
	}

	outlook, err := preselect.Survey(ctx, c, r.NewSettings)
	if err != nil {
		r.fail(err)
	}
	switch {
	case r.Bridges:
		return nil
	case outlook == nil:
		return err
	}
	r.Outlook = *outlook
	if q.Task != renew {
		return nil
	}
	if r.NewSettings {
		if err := makeDataDir(r.DataDir); err != nil {
			return err
		}
		if err := wanted.save(r.DataDir); err != nil {
			return err
		}
	}
	if r.Due && !r.Running {
		c.Fetch = !q.NoFetch
		r.draw(ctx, c)
	}
	return nil
}

func makeDataDir(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w; make tor's data directory, and give it to the user that tor runs as", err)
	}
	return checkNotMisled(dir) // somebody else may have made it first
}

func (r *report) draw(ctx context.Context, c preselect.Config) {
	result, err := preselect.Run(ctx, c)
	if err != nil {
		r.fail(err)
		return
	}
	r.Outlook = preselect.Outlook{Verdict: result.Verdict, Until: result.Until}
	r.Changed = result.Changed
	r.Warnings = slices.Concat(result.AllWarnings(), result.Weights.Warnings)
}

// undo does the tasks findTraces and forget.
func (r *report) undo(t task) error {
	if t == findTraces {
		r.Running = preselect.Running(r.DataDir)
		r.Due = Manages(r.DataDir) || preselect.HasTraces(r.DataDir)
		return nil
	}
	return errors.Join(preselect.Forget(r.DataDir), removeSettings(r.DataDir))
}
