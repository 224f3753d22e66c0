package main

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/archive"
	"github.com/waterfill/waterfill/selector"
)

const inputHelp = `INPUT is a consensus file, a tor data directory, a folder, a tar archive such as
CollecTor's, or "-" for standard input. It may be compressed with gzip, xz, zstd
or bzip2.`

// addInputFlags is for every command that reads an INPUT. Call it after setting cmd.Long.
func addInputFlags(cmd *cobra.Command) {
	if cmd.Long == "" {
		cmd.Long = cmd.Short + "."
	}
	cmd.Long += "\n\n" + inputHelp
	cmd.Flags().StringArray("descriptors", nil, "also take descriptors from this file, folder or archive (`PATH`; may be repeated)")
}

// loadContents reads one consensus with its descriptors: the newest, if arg holds several.
func loadContents(cmd *cobra.Command, arg string) (*archive.Contents, error) {
	in, bar, err := openInputs(cmd, []string{arg})
	if err != nil {
		return nil, err
	}
	defer bar.Close()
	return in.Newest(cmd.Context())
}

// eachInput streams the consensuses of args to fn in order of time, repeated
// hours included, under a progress bar. It returns fn's first error as it is.
func eachInput(cmd *cobra.Command, args []string, fn func(*consensusparse.Directory) error) error {
	in, bar, err := openInputs(cmd, args)
	if err != nil {
		return err
	}
	defer bar.Close()
	return in.Each(cmd.Context(), fn)
}

// openInputs ties the reading of args to the command's flags and streams. The
// caller closes the progress bar.
func openInputs(cmd *cobra.Command, args []string) (archive.Inputs, *progress, error) {
	// The error would say only that the command lacks the flag.
	descriptors, _ := cmd.Flags().GetStringArray("descriptors")
	if slices.Contains(slices.Concat(args, descriptors), "-") && isTerminal(cmd.InOrStdin()) {
		return archive.Inputs{}, nil, usageError{errors.New(`"-" reads a pipe or a file, but standard input is a terminal`)}
	}
	const steps = 1000
	bar := newProgress(cmd, cmd.Name(), steps)
	return archive.Inputs{
		Paths:     args,
		Auxiliary: descriptors,
		Stdin:     cmd.InOrStdin(),
		Warn:      func(message string) { warnf(cmd, "%s", message) },
		Progress:  func(fraction float64) { bar.Set(int64(fraction * steps)) },
	}, bar, nil
}

// offlineNetwork applies tor's default rules to an archived consensus, whose
// descriptors may be missing.
func offlineNetwork(dir *consensusparse.Directory) (*selector.Network, error) {
	return selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true})
}
