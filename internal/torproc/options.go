package torproc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
)

// Foreign is the DataDirectory that [Options] reports if tor would not start for us,
// because its directories are somebody else's.
const Foreign = "(another user's)"

// Options returns what tor makes of cfg's files and arguments, with its defaults.
// For this tor opens no port. The directories of its keys and onion services are left
// out: tor would insist that they are ours. DataDirectory is set only if a file names
// one, which cfg.DataDir outranks.
func Options(ctx context.Context, cfg Config) (control.Options, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "waterfill-options-")
	if err != nil && cfg.DataDir != "" { // an app on a phone may have nowhere else
		dir, err = os.MkdirTemp(cfg.DataDir, "waterfill-options-")
	}
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	// Tor takes only a plain file for a torrc, and without one it reads the system's.
	// It checks who owns its data directory, unless there is none. It looks as its User.
	empty, ours, absent := filepath.Join(dir, "torrc"), filepath.Join(dir, "defaults"), dir+"-absent"
	if err := errors.Join(os.WriteFile(empty, nil, 0o600), os.WriteFile(ours, []byte("DataDirectory "+control.Quote(absent)+"\n"), 0o600)); err != nil {
		return nil, err
	}
	layers := func(defaults, torrc string) []string {
		return []string{"--defaults-torrc", defaults, "-f", cmp.Or(torrc, empty), "/KeyDirectory", "/HiddenServiceDir", "/ClientOnionAuthDir"}
	}
	// A full dump makes tor abort if TestingTorNetwork is set. So take that of its
	// defaults alone, and lay each file's differences over it.
	options := make(control.Options)
	args := append(layers(ours, empty), "DisableNetwork", "1")
	if err := dump(ctx, options, cfg.Binary, "full", args); err != nil {
		return nil, explainDump(ctx, err, cfg.Binary, args)
	}
	options["DisableNetwork"] = []string{"0"}
	delete(options, "DataDirectory")
	if cfg.DefaultsFile == "" {
		return options, cfg.dumpChanges(ctx, options, slices.Concat(layers(ours, cfg.TorrcFile), cfg.Args), absent)
	}
	if err := cfg.dumpChanges(ctx, options, layers(ours, cfg.DefaultsFile), absent); err != nil {
		return nil, fmt.Errorf("%s: %w", cfg.DefaultsFile, err)
	}
	return options, cfg.dumpChanges(ctx, options, slices.Concat(layers(cfg.DefaultsFile, cfg.TorrcFile), cfg.Args), absent)
}

// dumpChanges lays over options what a torrc changes. Tor refuses directories that belong
// to someone other than its User, so each further try gives up a little to get past that.
func (cfg *Config) dumpChanges(ctx context.Context, options control.Options, args []string, absent string) (err error) {
	isRoot := os.Geteuid() == 0
	if !isRoot {
		args = slices.Concat(args, []string{"/User"}) // which only root may give, even to name itself
	}
	elsewhere := slices.Concat(args, []string{"DataDirectory", absent + "-other"})
	tries := [][]string{args, elsewhere}
	if isRoot {
		if owner := OtherOwner(cfg.DataDir); owner != "" {
			tries = append(tries, slices.Concat(elsewhere, []string{"User", owner}))
		}
		tries = append(tries, slices.Concat(elsewhere, []string{"/User"})) // this machine may have no such user
	}
	for i, args := range tries {
		if err = dump(ctx, options, cfg.Binary, "short", args); err == nil {
			if i > 0 {
				options["DataDirectory"] = []string{Foreign}
			}
			return nil
		}
	}
	return explainDump(ctx, err, cfg.Binary, elsewhere)
}

// DefaultsBeside returns the file "torrc-defaults" beside a torrc, or "" if there is none.
// That is where tor looks for it under /etc/tor, and where Tor Browser has kept its own.
func DefaultsBeside(torrc string) string {
	path := filepath.Join(filepath.Dir(torrc), "torrc-defaults")
	if info, err := os.Stat(path); torrc == "" || err != nil || !info.Mode().IsRegular() {
		return ""
	}
	return path
}

// Version returns the version of the tor that [Find] finds.
func Version(ctx context.Context) (torversion.Version, error) {
	binary, err := Find()
	if err != nil {
		return torversion.Version{}, err
	}
	text, err := command(ctx, binary, "--version").Output()
	if err != nil {
		return torversion.Version{}, fmt.Errorf("asking tor for its version: %w", cmp.Or(context.Cause(ctx), err))
	}
	_, version, _ := strings.Cut(string(text), "Tor version ")
	return torversion.Parse(version)
}

// Overruled lists the options among those from [Options] that [Start] sets otherwise.
func Overruled(options control.Options) (names []string) {
	for _, name := range []string{"DataDirectory", "ControlPortWriteToFile", "RunAsDaemon"} {
		if value := options.Get(name); value != "" && value != "0" {
			names = append(names, name)
		}
	}
	return names
}

// NamesSocksPort reports whether the options from [Options] choose a SocksPort. If
// not, tor would take 9050, which the system's tor is likely to hold.
func NamesSocksPort(options control.Options) bool {
	return len(options["SocksPort"])+len(options["__SocksPort"]) > 0
}

// dump replaces in options those that tor lists.
func dump(ctx context.Context, options control.Options, binary, extent string, args []string) error {
	text, err := command(ctx, binary, append(args, "--dump-config", extent)...).Output()
	if err != nil {
		return fmt.Errorf("asking tor for its configuration: %w", cmp.Or(context.Cause(ctx), err))
	}
	var reply control.Reply
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		delete(options, name)
		reply.Lines = append(reply.Lines, control.Line{Text: name + "=" + value})
	}
	listed, err := control.ParseOptions(reply)
	maps.Copy(options, listed)
	return err
}

// explainDump runs tor again if it refused a dump, in the only way that makes it say why.
func explainDump(ctx context.Context, err error, binary string, args []string) error {
	if _, refused := errors.AsType[*exec.ExitError](err); !refused {
		return err
	}
	log := new(logTail)
	verify := command(ctx, binary, append(args, "--verify-config")...)
	verify.Stdout, verify.Stderr = log, log
	_ = verify.Run()
	return errors.New("tor refuses its configuration" + log.explanation())
}
