package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/consensusparse"
)

func init() { commands = append(commands, newInspect) }

type inspectFlags struct {
	input        *input
	verify, json bool
	certs        []string
	authorities  string
	at           string
}

func newInspect() *cobra.Command {
	var f inspectFlags
	cmd := &cobra.Command{
		Use:   "inspect INPUT",
		Short: "Show what a document holds, and who signed it",
		Long: `Show what a consensus holds, how many of its relays have descriptors, and who
signed it. Of several, the newest is shown.

Signatures are checked against today's directory authorities, unless you name
others. That takes their key certificates, which a tor data directory has in
cached-certs. A good signature says who wrote a consensus, not that it is current.`,
		Example: `  waterfill inspect /var/lib/tor --verify
  waterfill inspect consensuses-2015-05.tar.xz --certs certs.tar.xz --authorities torrc --verify`,
		Args: cobra.ExactArgs(1),
		RunE: f.run,
	}
	f.input = addInput(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&f.verify, "verify", false, "fail unless more than half of the authorities gave a good signature")
	flags.StringArrayVar(&f.certs, "certs", nil, "also take key certificates from this file, folder or archive (`PATH`; may be repeated)")
	flags.StringVar(&f.authorities, "authorities", "", "trust this `SET`: v3 identities joined by commas, or a file of them or of DirAuthority lines")
	flags.StringVar(&f.at, "at", "valid-after", "certificates must not have expired at this `TIME`: valid-after, now, or YYYY-MM-DD [HH:MM:SS] in UTC")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	_ = cmd.RegisterFlagCompletionFunc("at", cobra.FixedCompletions([]string{"valid-after", "now"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func (f *inspectFlags) run(cmd *cobra.Command, args []string) error {
	opts, err := f.verifyOptions(cmd)
	if err != nil {
		return err
	}
	in, bar, err := f.input.open(args)
	if err != nil {
		return err
	}
	in.Auxiliary = append(in.Auxiliary, f.certs...)
	read := in.Survey
	if f.verify {
		read = in.Newest
	}
	contents, err := read(cmd.Context())
	bar.Close()
	if err != nil {
		return err
	}
	result, verifyErr := inspect(contents, opts)
	if result.inspectedConsensus != nil {
		result.warnOfAbsent(cmd, opts.Authorities)
	}
	if result.Warnings = warnings(cmd); f.json {
		err = writeJSON(cmd.OutOrStdout(), result)
	} else {
		err = writeTable(cmd, func(w io.Writer) error { return result.writeText(w, time.Now()) })
	}
	if err == nil && f.verify && verifyErr != nil {
		return fmt.Errorf("%s: %w%s", contents.Name, verifyErr, result.hint())
	}
	return err
}

// verifyOptions leaves At zero for the document's own time, which is not known yet.
func (f *inspectFlags) verifyOptions(cmd *cobra.Command) (opts consensusparse.VerifyOptions, err error) {
	if opts.At, err = parseVerifyTime(f.at); err != nil {
		return opts, usageError{err}
	}
	// An empty value, as from an unset variable, must not mean the default set.
	if cmd.Flags().Changed("authorities") {
		opts.Authorities, err = readAuthorities(f.authorities)
	}
	return opts, err
}

func parseVerifyTime(s string) (time.Time, error) {
	switch s {
	case "valid-after":
		return time.Time{}, nil
	case "now":
		return time.Now().Truncate(time.Second), nil
	}
	if t, _, ok := parseTime(s); ok {
		return t, nil
	}
	return time.Time{}, fmt.Errorf("--at %q: want valid-after, now, or YYYY-MM-DD [HH:MM:SS]", s)
}

// An inspection is the result of the command, and its JSON form.
type inspection struct {
	*inspectedConsensus           // nil if the input holds none
	Found               inventory `json:"found"`
	Warnings            []string  `json:"warnings,omitempty"`
}

// An inventory is archive.Counts with JSON keys.
type inventory struct {
	Consensuses       int `json:"consensuses"`
	Microdescriptors  int `json:"microdescriptors"`
	ServerDescriptors int `json:"server_descriptors"`
	Certificates      int `json:"certificates"`
	Skipped           int `json:"skipped"`
}

type inspectedConsensus struct {
	File             string               `json:"file"`
	Flavor           string               `json:"flavor"`
	Method           int                  `json:"method"`
	ValidAfter       time.Time            `json:"valid_after"`
	FreshUntil       time.Time            `json:"fresh_until"`
	ValidUntil       time.Time            `json:"valid_until"`
	Relays           int                  `json:"relays"`
	Described        int                  `json:"described"`
	Flags            map[string]int       `json:"flags"`
	Params           map[string]int32     `json:"params"`
	Weights          map[string]int32     `json:"bandwidth_weights"`
	PublishedWeights int                  `json:"relays_with_wfbw"`
	VerifiedAt       time.Time            `json:"verified_at"`
	Verified         bool                 `json:"verified"`
	GoodSignatures   int                  `json:"good_signatures"`
	NeededSignatures int                  `json:"needed_signatures"`
	Signatures       []inspectedSignature `json:"signatures"`
}

type inspectedSignature struct {
	Nickname string                     `json:"nickname"`
	Identity consensusparse.Fingerprint `json:"identity"`
	Status   string                     `json:"status"`

	status consensusparse.SignatureStatus
}

// inspect returns a full result also with an error, which is the verifier's.
func inspect(contents *archive.Contents, opts consensusparse.VerifyOptions) (inspection, error) {
	result := inspection{Found: inventory(contents.Counts)}
	dir := contents.Directory
	if dir == nil {
		return result, errors.New("no consensus")
	}
	c := dir.Consensus
	if opts.At.IsZero() {
		opts.At = c.ValidAfter
	}
	verification, err := c.Verify(dir.Certificates, opts)
	result.inspectedConsensus = &inspectedConsensus{
		File: contents.Name, Flavor: c.Flavor.String(), Method: c.Method,
		ValidAfter: c.ValidAfter, FreshUntil: c.FreshUntil, ValidUntil: c.ValidUntil,
		Relays: len(c.Relays), Described: dir.Described(),
		Flags: map[string]int{}, Params: map[string]int32{}, Weights: map[string]int32{},
		VerifiedAt: opts.At.UTC(), Verified: err == nil,
		GoodSignatures: verification.Good, NeededSignatures: verification.Needed,
		Signatures: []inspectedSignature{},
	}
	for i := range c.Relays {
		r := &c.Relays[i]
		for rest := r.Flags; rest != 0; rest &= rest - 1 {
			result.Flags[(rest&-rest).String()]++
		}
		if r.Weights != nil {
			result.PublishedWeights++
		}
	}
	for _, p := range c.Params {
		result.Params[p.Name] = p.Value
	}
	for key := consensusparse.Wbd; key <= consensusparse.Wmm; key++ {
		if w, ok := c.Weights.Get(key); ok {
			result.Weights[key.String()] = w
		}
	}
	for _, s := range verification.Signatures {
		result.Signatures = append(result.Signatures, inspectedSignature{s.Nickname, s.Identity, s.Status.String(), s.Status})
	}
	return result, err
}

// warnOfAbsent names the authorities of the user's that have not signed.
func (c *inspectedConsensus) warnOfAbsent(cmd *cobra.Command, named []consensusparse.DirAuthority) {
	for _, a := range named {
		if !slices.ContainsFunc(c.Signatures, func(s inspectedSignature) bool { return s.Identity == a.Identity }) {
			warnf(cmd, "--authorities: %v has not signed this consensus", a.Identity)
		}
	}
}

// hint names what to do about each reason why signatures did not count.
func (c *inspectedConsensus) hint() (text string) {
	for _, h := range []struct {
		status consensusparse.SignatureStatus
		advice string
	}{
		{consensusparse.SignatureUntrusted, "for an old or a private network, name its authorities with --authorities"},
		{consensusparse.SignatureNoCertificate, "give the certificates of its time with --certs"},
		{consensusparse.SignatureBad, "the document was changed after it was signed"},
	} {
		if slices.ContainsFunc(c.Signatures, func(s inspectedSignature) bool { return s.status == h.status }) {
			text += "; " + h.advice
		}
	}
	return text
}
