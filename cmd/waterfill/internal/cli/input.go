package cli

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
	"github.com/waterfill/waterfill/internal/toraddr"
	"github.com/waterfill/waterfill/selector"
)

const inputHelp = `INPUT is a consensus file, a tor data directory, a folder, a tar or zip archive
such as CollecTor's, or "-" for standard input. It may be compressed with gzip, xz,
zstd or bzip2.`

// An Input is how a command reads its INPUT.
type Input struct {
	cmd        *cobra.Command
	auxiliary  []string
	from, to   timeValue
	operators  *Operators // nil if the command has no --onionoo
	SameSubnet bool       // --allow-same-subnet

	passes int                       // over the whole input, so far
	last   *consensusparse.Consensus // that was read
}

// AddInput is for every command that reads an INPUT. Call it after setting cmd.Long.
func AddInput(cmd *cobra.Command) *Input {
	in := &Input{cmd: cmd}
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

// AddOnionoo lets a document of Onionoo's stand in for missing descriptors. A live
// client believes only descriptors.
func (in *Input) AddOnionoo(schemes *Schemes) {
	in.operators = schemes.Operators
	in.cmd.Flags().StringVar(&in.operators.onionoo, "onionoo", "", "families, exit policies, ASes and countries: an Onionoo details `file`")
}

// AddSameSubnet is for commands that put relays together in paths.
func (in *Input) AddSameSubnet() {
	in.cmd.Flags().BoolVar(&in.SameSubnet, "allow-same-subnet", false, "let relays of one /16 share a path, as on a test network (tor's EnforceDistinctSubnets 0)")
}

// Open ties the reading of args to the command's flags and streams. The caller
// closes the progress bar.
func (in *Input) Open(args []string) (archive.Inputs, *Progress, error) {
	cmd := in.cmd
	switch {
	case slices.Contains(slices.Concat(args, in.auxiliary), "-") && IsTerminal(cmd.InOrStdin()):
		return archive.Inputs{}, nil, Usagef(`"-" reads a pipe or a file, but standard input is a terminal`)
	case !in.to.last.IsZero() && in.to.last.Before(in.from.first):
		return archive.Inputs{}, nil, Usagef("--to is before --from")
	}
	const steps = 1000
	bar := NewProgress(cmd, cmd.Name(), steps)
	inputs := archive.Inputs{
		Paths:     args,
		Auxiliary: in.auxiliary,
		Stdin:     cmd.InOrStdin(),
		Period:    archive.Period{From: in.from.first, To: in.to.last},
		Progress:  func(fraction float64) { bar.Set(int64(fraction * steps)) },
	}
	if in.passes++; in.passes == 1 {
		inputs.Warn = func(message string) { Warnf(cmd, "%s", message) }
	}
	return inputs, bar, nil
}

// Repeatable reports whether args can be read more than once, as a pipe cannot.
func (in *Input) Repeatable(args []string) bool {
	return !slices.ContainsFunc(slices.Concat(args, in.auxiliary), func(path string) bool {
		info, err := os.Stat(path)
		return path == "-" || err == nil && !info.IsDir() && !info.Mode().IsRegular()
	})
}

// onionoo returns nil without --onionoo.
func (in *Input) onionoo() (*onionoo.Details, error) {
	if in.operators == nil || in.operators.onionoo == "" {
		return nil, nil
	}
	return in.operators.details()
}

// describe adds what Onionoo knows, and says what is still unknown.
func (in *Input) describe(dir *consensusparse.Directory, details *onionoo.Details) (*consensusparse.Directory, Gaps) {
	if details != nil {
		dir = details.Describe(dir)
	}
	in.last = dir.Consensus
	return dir, gapsOf(dir, details)
}

// Newest reads one consensus with its descriptors: the newest, if arg holds several.
func (in *Input) Newest(arg string) (*archive.Contents, Gaps, error) {
	details, err := in.onionoo()
	if err != nil {
		return nil, Gaps{}, err
	}
	inputs, bar, err := in.Open([]string{arg})
	if err != nil {
		return nil, Gaps{}, err
	}
	defer bar.Close()
	contents, err := inputs.Newest(in.cmd.Context())
	if err != nil {
		return nil, Gaps{}, err
	}
	var unknown Gaps
	contents.Directory, unknown = in.describe(contents.Directory, details)
	return contents, unknown, nil
}

// NewestNetwork is Newest for a command that draws on it, and warns of its gaps.
func (in *Input) NewestNetwork(arg string) (*selector.Network, error) {
	contents, unknown, err := in.Newest(arg)
	if err != nil {
		return nil, err
	}
	unknown.Warn(in.cmd)
	return in.Network(contents.Directory)
}

// Each streams the consensuses of args to fn in order of time, under a progress
// bar, and at the end warns of their gaps. It returns how many it left out for
// repeating a time, and fn's first error as it is.
func (in *Input) Each(args []string, fn func(*consensusparse.Directory, Gaps) error) (repeats int, err error) {
	details, err := in.onionoo()
	if err != nil {
		return 0, err
	}
	inputs, bar, err := in.Open(args)
	if err != nil {
		return 0, err
	}
	defer bar.Close()
	var all Gaps
	repeats, err = inputs.Each(in.cmd.Context(), func(dir *consensusparse.Directory) error {
		dir, unknown := in.describe(dir, details)
		all.add(unknown)
		return fn(dir, unknown)
	})
	if in.passes == 1 {
		all.Warn(in.cmd)
	}
	return repeats, err
}

// Network applies tor's default rules to an archived consensus, whose descriptors
// may be missing. It is safe for concurrent use.
func (in *Input) Network(dir *consensusparse.Directory) (*selector.Network, error) {
	return selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true, AllowSameSubnet: in.SameSubnet})
}

// crowded reports whether one /16 holds most relays.
func crowded(c *consensusparse.Consensus) bool {
	members := map[uint32]int{}
	for i := range c.Relays {
		subnet := toraddr.Subnet(c.Relays[i].Addr.Addr())
		if members[subnet]++; members[subnet] > max(1, len(c.Relays)/2) {
			return true
		}
	}
	return false
}

// Explain names the flag that may cure a want of paths.
func (in *Input) Explain(err error) error {
	_, noRelay := errors.AsType[*selector.NoRelayError](err)
	if (noRelay || errors.Is(err, anonymity.ErrNoPath)) && !in.SameSubnet && crowded(in.last) {
		return fmt.Errorf("%w; most relays are in one /16, as on a test network, for which there is --allow-same-subnet", err)
	}
	return err
}
