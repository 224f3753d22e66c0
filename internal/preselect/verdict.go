package preselect

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
)

// Recommended is the scheme that advice names when none has been asked for.
const Recommended = "wf-trim"

// SomeTorrc stands in advice for a torrc that is needed, and whose place only the user knows.
const SomeTorrc = "YOUR_TORRC"

// A Verdict is circuit.Verdict, which describes the fields.
type Verdict struct {
	Protected bool
	Scheme    string
	Until     time.Time
	Reason    string
	Command   string
}

// Inspect gives the verdict on a state, as it is. It needs no consensus and no lock.
// Without a Selector, it goes by the scheme that the state records.
func Inspect(c Config, file *torstate.File) (Verdict, error) {
	t, err := newTor(c, file)
	if err != nil {
		return Verdict{}, err
	}
	cache, err := t.readCache(loadConsensus)
	if err != nil {
		return Verdict{}, err
	}
	scheme := file.Record().Scheme
	if c.Selector != nil {
		table, err := t.weigh(cache.network)
		if err != nil {
			return Verdict{}, err
		}
		scheme = schemeOf(table)
	}
	return t.judge(cache, scheme), nil
}

// judge gives the worst verdict among the samples that tor may use.
func (t *tor) judge(cache *cache, scheme guardsample.Scheme) Verdict {
	contexts, record := t.contextsInUse(cache), t.file.Record()
	worst := guardsample.Verdict{Until: guardsample.Never}
	for _, context := range contexts {
		v := cache.Judge(t.storedSample(context, record), scheme)
		switch {
		case v.Protected():
		case context == guardsample.Bridges && len(contexts) == 1:
			return Verdict{Scheme: scheme.String(), Reason: "tor uses bridges, and " + ErrBridges.Error()}
		case t.Options == nil && len(contexts) > 1 && record.Sizes[context] == 0:
			v.Reason = fmt.Sprintf("tor has guards of its own in the sample %q, and only its torrc shows whether it uses that one", context)
		}
		v.Replace = v.Replace || worst.Replace
		if v.Until <= worst.Until {
			worst = v
		}
	}
	c := t.Config
	c.Fetch = c.Fetch || cache.lack != nil
	if c.Tor.TorrcFile == "" {
		c.Tor.TorrcFile = GuessTorrc(c.Tor.DataDir)
	}
	if c.Tor.TorrcFile == "" && t.Options == nil && !slices.Equal(contexts, []guardsample.Context{guardsample.Default}) {
		c.Tor.TorrcFile = SomeTorrc
	}
	return c.Explain(worst, scheme)
}

// contextsInUse names the samples that tor may use. Without its options and a consensus
// to apply them to, that is any that still has guards.
func (t *tor) contextsInUse(cache *cache) []guardsample.Context {
	if t.Options != nil && (!cache.empty() || !t.limitsGuards()) {
		return cache.Contexts(cache.Pool)
	}
	contexts := slices.DeleteFunc(t.file.Contexts(), func(c guardsample.Context) bool { return len(cache.Unexpired(t.file.Guards(c))) == 0 })
	if len(contexts) == 0 {
		return []guardsample.Context{guardsample.Default}
	}
	return contexts
}

// GuessTorrc returns the torrc of Tor Browser's or Debian's tor, if dir is the data
// directory of either. It is only for advice.
func GuessTorrc(dir string) string {
	torrc := filepath.Join(dir, "torrc")
	if abs, _ := filepath.Abs(dir); abs == "/var/lib/tor" { // no other folder is that one
		torrc = "/etc/tor/torrc"
	}
	if !exists(torrc) {
		return ""
	}
	return torrc
}

// Explain adds to a verdict the command that renews or mends the sample.
func (c Config) Explain(v guardsample.Verdict, scheme guardsample.Scheme) Verdict {
	asked := scheme
	asked.Name = cmp.Or(asked.Name, Recommended)
	args := slices.Concat([]string{absolute(c.Tor.DataDir)}, SchemeFlags(asked), c.Flags)
	if c.Tor.TorrcFile != "" {
		args = append(args, "--torrc", absolute(c.Tor.TorrcFile))
	}
	if c.Tor.DefaultsFile != "" && c.Tor.DefaultsFile != torproc.DefaultsBeside(c.Tor.TorrcFile) {
		args = append(args, "--defaults-torrc", absolute(c.Tor.DefaultsFile))
	}
	if c.Tor.Binary != "" {
		args = append(args, "--tor", c.Tor.Binary)
	}
	if c.Fetch {
		args = append(args, "--fetch")
	}
	if v.Replace {
		args = append(args, "--replace")
	}
	return Verdict{Protected: v.Protected(), Scheme: scheme.String(), Until: v.Until.UTC(), Reason: v.Reason, Command: Command(args...)}
}

// absolute lets a command be run from any folder, as by cron.
func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil && exists(abs) {
		return abs
	}
	return path
}

// LastScheme returns the scheme of the last run on a data directory, if there is one to
// repeat. Classic weights are none: a default gave them. Nor has a state that cannot be read any.
func LastScheme(dataDir string) (guardsample.Scheme, bool) {
	file, err := torstate.Load(dataDir)
	if err != nil {
		return guardsample.Scheme{}, false
	}
	last := file.Record().Scheme
	return last, last.Name != "" && last.Name != "abwrs"
}

// SchemeFlags returns the arguments that ask the command for a scheme.
func SchemeFlags(s guardsample.Scheme) []string {
	if s.Name == "published" {
		s.Name = "auto"
	}
	args := []string{"--selector", s.Name}
	for param := range strings.FieldsFuncSeq(s.Params, func(c rune) bool { return c == ',' }) {
		name, value, _ := strings.Cut(param, "=")
		if strings.HasSuffix(name, "-cap") && value == "1" {
			value = "100%" // the flag takes no bare 1
		}
		args = append(args, "--"+name, value)
	}
	return args
}

var shellWord = regexp.MustCompile(`^[-\w./=:,+%@]+$`)

// Command returns a "waterfill preselect" command that can be pasted into a shell.
func Command(args ...string) string {
	words := []string{"waterfill", "preselect"}
	if os.Getenv("SUDO_USER") != "" {
		words = slices.Insert(words, 0, "sudo")
	}
	return ShellLine(append(words, args...)...)
}

// ShellLine quotes words for a shell.
func ShellLine(args ...string) string {
	var words []string
	for _, arg := range args {
		switch {
		case shellWord.MatchString(arg):
		case filepath.Separator == '\\':
			arg = `"` + arg + `"`
		default:
			arg = "'" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
		}
		words = append(words, arg)
	}
	return strings.Join(words, " ")
}
