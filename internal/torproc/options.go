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
)

// Options returns what tor makes of cfg's torrc and arguments, with its defaults.
// For this tor opens no port. Its user and the directories of its data, keys and
// onion services are left out: tor would insist that they are ours.
func Options(ctx context.Context, cfg Config) (control.Options, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "waterfill-options-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	// Tor takes only a plain file for a torrc, and without one it reads the system's.
	empty := filepath.Join(dir, "torrc")
	if err := os.WriteFile(empty, nil, 0o600); err != nil {
		return nil, err
	}
	// A full dump makes tor abort if TestingTorNetwork is set. So take that of its
	// defaults alone, and lay the torrc's differences over it.
	base := []string{"--defaults-torrc", empty, "DataDirectory", dir, "/User", "/KeyDirectory", "/HiddenServiceDir", "/ClientOnionAuthDir"}
	options := make(control.Options)
	if err := dump(ctx, options, cfg.Binary, "full", slices.Concat(base, []string{"-f", empty, "DisableNetwork", "1"})); err != nil {
		return nil, err
	}
	options["DisableNetwork"] = []string{"0"}
	err = dump(ctx, options, cfg.Binary, "short", slices.Concat(base, []string{"-f", cmp.Or(cfg.TorrcFile, empty)}, cfg.Args))
	delete(options, "DataDirectory")
	return options, err
}

// dump replaces in options those that tor lists.
func dump(ctx context.Context, options control.Options, binary, extent string, args []string) error {
	text, err := exec.CommandContext(ctx, binary, append(args, "--dump-config", extent)...).Output()
	if _, refused := errors.AsType[*exec.ExitError](err); refused && ctx.Err() == nil {
		// Only this way does it say why.
		log := new(logTail)
		verify := exec.CommandContext(ctx, binary, append(args, "--verify-config")...)
		verify.Stdout, verify.Stderr = log, log
		_ = verify.Run()
		return fmt.Errorf("tor refuses its configuration (%w)%s", err, log.explanation())
	} else if err != nil {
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
