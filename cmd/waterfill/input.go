package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

const inputHelp = `INPUT is a consensus file, a tor data directory, a folder, a tar or zip archive
such as CollecTor's, or "-" for standard input. It may be compressed with gzip, xz,
zstd or bzip2.`

// An input is how a command reads its INPUT.
type input struct {
	cmd        *cobra.Command
	auxiliary  []string
	from, to   timeValue
	operators  *operatorFlags // nil if the command has no --onionoo
	sameSubnet bool

	passes int                       // over the whole input, so far
	last   *consensusparse.Consensus // that was read
}

// addInput is for every command that reads an INPUT. Call it after setting cmd.Long.
func addInput(cmd *cobra.Command) *input {
	in := &input{cmd: cmd}
	if cmd.Long == "" {
		cmd.Long = cmd.Short + "."
	}
	cmd.Long += "\n\n" + inputHelp
	flags := cmd.Flags()
	flags.StringArrayVar(&in.auxiliary, "descriptors", nil, "also take descriptors from this file, folder or archive (`PATH`; may be repeated)")
	flags.Var(&in.from, "from", "take no consensus from before this `time`, such as 2026-01-15 or 2026-01-15T06:00")
	flags.Var(&in.to, "to", "take no consensus from after this `time`; a date includes its day")
	return in
}

// addOnionoo lets a document of Onionoo's stand in for missing descriptors. A live
// client believes only descriptors.
func (in *input) addOnionoo(f *operatorFlags) {
	in.operators = f
	in.cmd.Flags().StringVar(&f.onionoo, "onionoo", "", "families, exit policies, ASes and countries: an Onionoo details `file`")
}

// addSameSubnet is for commands that put relays together in paths.
func (in *input) addSameSubnet() {
	in.cmd.Flags().BoolVar(&in.sameSubnet, "allow-same-subnet", false, "let relays of one /16 share a path, as on a test network (tor's EnforceDistinctSubnets 0)")
}

// open ties the reading of args to the command's flags and streams. The caller
// closes the progress bar.
func (in *input) open(args []string) (archive.Inputs, *progress, error) {
	cmd := in.cmd
	switch {
	case slices.Contains(slices.Concat(args, in.auxiliary), "-") && isTerminal(cmd.InOrStdin()):
		return archive.Inputs{}, nil, usageError{errors.New(`"-" reads a pipe or a file, but standard input is a terminal`)}
	case !in.to.last.IsZero() && in.to.last.Before(in.from.first):
		return archive.Inputs{}, nil, usageError{errors.New("--to is before --from")}
	}
	const steps = 1000
	bar := newProgress(cmd, cmd.Name(), steps)
	inputs := archive.Inputs{
		Paths:     args,
		Auxiliary: in.auxiliary,
		Stdin:     cmd.InOrStdin(),
		Period:    archive.Period{From: in.from.first, To: in.to.last},
		Progress:  func(fraction float64) { bar.Set(int64(fraction * steps)) },
	}
	if in.passes++; in.passes == 1 {
		inputs.Warn = func(message string) { warnf(cmd, "%s", message) }
	}
	return inputs, bar, nil
}

// repeatable reports whether args can be read more than once, as a pipe cannot.
func (in *input) repeatable(args []string) bool {
	return !slices.ContainsFunc(slices.Concat(args, in.auxiliary), func(path string) bool {
		info, err := os.Stat(path)
		return path == "-" || err == nil && !info.IsDir() && !info.Mode().IsRegular()
	})
}

// onionoo returns nil without --onionoo.
func (in *input) onionoo() (*onionoo.Details, error) {
	if in.operators == nil || in.operators.onionoo == "" {
		return nil, nil
	}
	return in.operators.details()
}

// describe adds what Onionoo knows, and says what is still unknown.
func (in *input) describe(dir *consensusparse.Directory, details *onionoo.Details) (*consensusparse.Directory, gaps) {
	if details != nil {
		dir = details.Describe(dir)
	}
	in.last = dir.Consensus
	return dir, gapsOf(dir, details)
}

// newest reads one consensus with its descriptors: the newest, if arg holds several.
func (in *input) newest(arg string) (*archive.Contents, gaps, error) {
	details, err := in.onionoo()
	if err != nil {
		return nil, gaps{}, err
	}
	inputs, bar, err := in.open([]string{arg})
	if err != nil {
		return nil, gaps{}, err
	}
	defer bar.Close()
	contents, err := inputs.Newest(in.cmd.Context())
	if err != nil {
		return nil, gaps{}, err
	}
	var unknown gaps
	contents.Directory, unknown = in.describe(contents.Directory, details)
	return contents, unknown, nil
}

// newestNetwork is newest for a command that draws on it, and warns of its gaps.
func (in *input) newestNetwork(arg string) (*selector.Network, error) {
	contents, unknown, err := in.newest(arg)
	if err != nil {
		return nil, err
	}
	unknown.warn(in.cmd)
	return in.network(contents.Directory)
}

// each streams the consensuses of args to fn in order of time, under a progress
// bar, and at the end warns of their gaps. It returns how many it left out for
// repeating a time, and fn's first error as it is.
func (in *input) each(args []string, fn func(*consensusparse.Directory, gaps) error) (repeats int, err error) {
	details, err := in.onionoo()
	if err != nil {
		return 0, err
	}
	inputs, bar, err := in.open(args)
	if err != nil {
		return 0, err
	}
	defer bar.Close()
	var all gaps
	repeats, err = inputs.Each(in.cmd.Context(), func(dir *consensusparse.Directory) error {
		dir, unknown := in.describe(dir, details)
		all.add(unknown)
		return fn(dir, unknown)
	})
	if in.passes == 1 {
		all.warn(in.cmd)
	}
	return repeats, err
}

// network applies tor's default rules to an archived consensus, whose descriptors
// may be missing. It is safe for concurrent use.
func (in *input) network(dir *consensusparse.Directory) (*selector.Network, error) {
	return selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true, AllowSameSubnet: in.sameSubnet})
}

// crowded reports whether one /16 holds most relays.
func crowded(c *consensusparse.Consensus) bool {
	members := map[[2]byte]int{}
	for i := range c.Relays {
		addr := c.Relays[i].Addr.Addr().As4()
		if members[[2]byte(addr[:])]++; members[[2]byte(addr[:])] > max(1, len(c.Relays)/2) {
			return true
		}
	}
	return false
}

// explain names the flag that may cure a want of paths.
func (in *input) explain(err error) error {
	_, noRelay := errors.AsType[*selector.NoRelayError](err)
	if (noRelay || errors.Is(err, anonymity.ErrNoPath)) && !in.sameSubnet && crowded(in.last) {
		return fmt.Errorf("%w; most relays are in one /16, as on a test network, for which there is --allow-same-subnet", err)
	}
	return err
}
