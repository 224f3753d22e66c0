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

// Options returns what tor makes of cfg's torrc and arguments, with its defaults.
// For this tor opens no port. Its user and the directories of its keys and onion
// services are left out: tor would insist that they are ours. DataDirectory is set
// only if the torrc names one, which cfg.DataDir outranks.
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
	empty, defaults := filepath.Join(dir, "torrc"), filepath.Join(dir, "defaults")
	if err := errors.Join(os.WriteFile(empty, nil, 0o600), os.WriteFile(defaults, []byte("DataDirectory "+control.Quote(dir)+"\n"), 0o600)); err != nil {
		return nil, err
	}
	// A full dump makes tor abort if TestingTorNetwork is set. So take that of its
	// defaults alone, and lay the torrc's differences over it.
	base := []string{"--defaults-torrc", defaults, "/User", "/KeyDirectory", "/HiddenServiceDir", "/ClientOnionAuthDir"}
	options := make(control.Options)
	args := slices.Concat(base, []string{"-f", empty, "DisableNetwork", "1"})
	if err := dump(ctx, options, cfg.Binary, "full", args); err != nil {
		return nil, explainDump(ctx, err, cfg.Binary, args)
	}
	options["DisableNetwork"] = []string{"0"}
	delete(options, "DataDirectory")
	args = slices.Concat(base, []string{"-f", cmp.Or(cfg.TorrcFile, empty)}, cfg.Args)
	if dump(ctx, options, cfg.Binary, "short", args) == nil {
		return options, nil
	}
	// If this mends it, the torrc's directory is one that tor will not use as this user.
	args = append(args, "DataDirectory", filepath.Join(dir, "other"))
	if err := dump(ctx, options, cfg.Binary, "short", args); err != nil {
		return nil, explainDump(ctx, err, cfg.Binary, args)
	}
	return options, nil
}

// Version returns the version of the tor that [Find] finds.
func Version(ctx context.Context) (torversion.Version, error) {
	binary, err := Find()
	if err != nil {
		return torversion.Version{}, err
	}
	text, err := exec.CommandContext(ctx, binary, "--version").Output()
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
	text, err := exec.CommandContext(ctx, binary, append(args, "--dump-config", extent)...).Output()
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
	verify := exec.CommandContext(ctx, binary, append(args, "--verify-config")...)
	verify.Stdout, verify.Stderr = log, log
	_ = verify.Run()
	return errors.New("tor refuses its configuration" + log.explanation())
}
