package circuit

import (
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"

	"github.com/waterfill/waterfill/internal/baseline"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
)

// An Option configures a [Manager] or a [Dialer]. A function that is given an
// option that it cannot use fails.
type Option func(*options)

type options struct {
	stateDir string
	guards   selector.GuardPicker
	onPath   func(Stream)

	forManager      bool // one of the following is set
	password        string
	logger          *slog.Logger
	logDestinations bool

	forStart   bool // one of the following is set
	binary     string
	torrc      string
	torArgs    []string
	torLog     io.Writer
	onProgress func(Status)
	steering   steering

	replace bool // for Preselect alone

	// What a Manager takes from the machine. Only tests replace these.
	clock clock
	dial  control.DialFunc
	tor   torProgram
	rand  rand.Source // nil for crypto/rand
}

func collect(opts []Option) options {
	o := options{clock: systemClock(), dial: new(net.Dialer).DialContext, tor: realTor{}}
	for _, opt := range opts {
		opt(&o)
	}
	if o.steering == steerGuards && o.guards == baseline.Guards {
		o.steering = steerNothing
	}
	return o
}

func (o *options) torConfig(dataDir string) torproc.Config {
	return torproc.Config{Binary: o.binary, TorrcFile: o.torrc, Args: slices.Clone(o.torArgs), Log: o.torLog, DataDir: dataDir}
}

// StateDir keeps the guards in a directory, so that they outlast the process.
// [Start] also keeps tor's own data there. One process may use it at a time.
func StateDir(dir string) Option { return func(o *options) { o.stateDir = dir } }

// Guards supplies the guards, in place of those of [StateDir]; the caller
// closes them. Anything but [selector.OpenGuards] forgets its guards, and is
// for tests and experiments. Give it [selector.SaveInBackground], or streams wait
// for its writes. Path-bias counts for such guards end with the process.
func Guards(g selector.GuardPicker) Option { return func(o *options) { o.guards = g } }

// OnPath calls f for each stream that has connected by an exit, before
// its dial returns. Given to a Manager, it sees the streams of every dialer and
// application. Calls come one at a time, and streams wait meanwhile, so f must
// not block, dial or close.
func OnPath(f func(Stream)) Option { return func(o *options) { o.onPath = f } }

// A Stream is a connection and the path that carries it.
type Stream struct {
	ID, Circuit uint64 // tor's numbers, as other controllers see them
	Host        string // as the application gave it
	Port        uint16
	Path        selector.Path
}

// Password is for a control port that has HashedControlPassword. Without it,
// tor's cookie is used.
func Password(password string) Option {
	return func(o *options) { o.password, o.forManager = password, true }
}

// Logger receives what a Manager has to say. By default that is dropped, and only
// warnings about the guards, an ignored option, an outdated tor or a full disk reach
// [slog.Default]. Records never hold a credential. They name relays only at the debug
// level, and destinations only with [LogDestinations]. Nothing waits for the logger:
// if it falls far behind, records are dropped.
func Logger(l *slog.Logger) Option { return func(o *options) { o.logger, o.forManager = l, true } }

// LogDestinations adds each stream's destination to the records about it, and to the [Status].
func LogDestinations() Option {
	return func(o *options) { o.logDestinations, o.forManager = true, true }
}

// TorBinary names the program that [Start] runs, in place of tor from PATH.
func TorBinary(path string) Option { return func(o *options) { o.binary, o.forStart = path, true } }

// Torrc names the configuration file of the tor that [Start] runs. By default
// it has none, not even the system's.
func Torrc(path string) Option { return func(o *options) { o.torrc, o.forStart = path, true } }

// TorOption sets an option on the command line of the tor that [Start] runs,
// where it outranks the [Torrc].
func TorOption(name, value string) Option {
	return func(o *options) { o.torArgs, o.forStart = append(o.torArgs, name, value), true }
}

// TorLog receives the log of the tor that [Start] runs. Like a [Logger], it holds
// nothing up.
func TorLog(w io.Writer) Option { return func(o *options) { o.torLog, o.forStart = w, true } }

// OnProgress has [Start] call f with the [Status] while it waits, at first ten times
// a second. Calls come one at a time, from another goroutine, and none after Start returns.
func OnProgress(f func(Status)) Option {
	return func(o *options) { o.onProgress, o.forStart = f, true }
}

// GuardsOnly has [Start] choose only the guards, and leave circuits to tor. Relays
// then cannot tell them from stock tor's, and they have conflux, but middles and
// exits go by classic weights. It needs [StateDir], and rules out bridges and
// [Manager.NewDialer].
//
// A circuit through any other guard is closed at its first hop. When tor turns to
// one, or a day before ours run out, the Manager restarts it with the sample
// renewed. That ends open connections, and comes a few times a year. The
// [Status] has the [Verdict].
func GuardsOnly() Option { return func(o *options) { o.steering, o.forStart = steerGuards, true } }

// ReplaceGuards has [Preselect] drop the guards that other weights drew, and those that tor
// had confirmed before, even if in use. Each change of guards is a chance to meet a hostile one.
func ReplaceGuards() Option { return func(o *options) { o.replace = true } }

var (
	errNoGuards   = errors.New("circuit: give the StateDir option, so that guards are kept between runs (or Guards, to keep them yourself)")
	errNoSelector = errors.New("circuit: the selector is nil")
)
