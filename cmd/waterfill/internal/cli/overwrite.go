package cli

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/consensusparse"
)

// CheckOutputs refuses, before any work is done, to let the flags of the given
// names write over something that is not a result. With its value forgotten, such
// a flag takes the first of the inputs for one.
func CheckOutputs(cmd *cobra.Command, flags ...string) error {
	for _, name := range flags {
		if err := CheckOutput(cmd, name, cmd.Flags().Lookup(name).Value.String()); err != nil {
			return err
		}
	}
	return nil
}

// CheckOutput is [CheckOutputs] for one path that a flag leads to.
func CheckOutput(cmd *cobra.Command, flag, path string) error {
	old, err := os.Stat(path)
	if err != nil || !old.Mode().IsRegular() {
		return nil // nothing to lose, and any other fault is for the writing to find
	}
	what := "named elsewhere on the command line"
	if !slices.ContainsFunc(filesNamed(cmd, flag), func(other os.FileInfo) bool { return os.SameFile(old, other) }) {
		f, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("--%s: cannot tell what would be lost: %w", flag, err)
		}
		defer f.Close()
		if what = archive.Describe(f); what == "" || cmd.Name() == "annotate" && isAnnotated(f) {
			return nil
		}
	}
	return Usagef("--%s would write over %s, which is %s; name another file, or remove that one", flag, path, what)
}

// filesNamed returns every file that an argument, a flag but one, or standard input may stand for.
func filesNamed(cmd *cobra.Command, except string) (files []os.FileInfo) {
	words := slices.Clone(cmd.Flags().Args())
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if list, ok := f.Value.(pflag.SliceValue); ok {
			words = append(words, list.GetSlice()...)
		} else if f.Name != except && f.Value.Type() == "string" {
			words = append(words, f.Value.String())
		}
	})
	for _, word := range words {
		for _, prefix := range []string{"", "@", "trace="} {
			if info, err := os.Stat(strings.TrimPrefix(word, prefix)); err == nil {
				files = append(files, info)
			}
		}
	}
	if stdin, ok := cmd.InOrStdin().(*os.File); ok {
		if info, err := stdin.Stat(); err == nil {
			files = append(files, info)
		}
	}
	return files
}

// isAnnotated reports whether a file is what annotate writes, which it may write again.
func isAnnotated(f *os.File) bool {
	text, _ := io.ReadAll(io.NewSectionReader(f, 0, consensusparse.MaxConsensusSize))
	return bytes.Contains(text, []byte(" UseWaterfilling=1"))
}
