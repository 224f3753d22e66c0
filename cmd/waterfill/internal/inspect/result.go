package inspect

import (
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
)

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
			cli.Warnf(cmd, "--authorities: %v has not signed this consensus", a.Identity)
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
