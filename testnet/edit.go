package testnet

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector/wf"
)

// An Edit rewrites the text of a consensus, of either flavour. It need not
// keep the signatures, which are made anew, and must not change valid-after.
// It may be called from several goroutines at once.
type Edit func(consensus []byte) ([]byte, error)

// rewrite returns the consensus to publish. One that nothing changes keeps
// the authorities' own signatures.
func (n *Network) rewrite(voted texts, edit Edit) (texts, error) {
	var out texts
	for flavor, original := range voted {
		text, err := n.annotate(n.withholdFlags(original), consensusparse.Flavor(flavor))
		if err != nil {
			return out, fmt.Errorf("publishing the scheme: %w", err)
		}
		if n.padding != nil && consensusparse.Flavor(flavor) == consensusparse.Microdesc {
			text = n.padding.pad(text)
		}
		if edit != nil {
			if text, err = edit(text); err != nil {
				return out, fmt.Errorf("editing the consensus: %w", err)
			}
		}
		if !validAfter(text).Equal(validAfter(original)) {
			return out, errors.New("editing the consensus: the valid-after line has changed or gone")
		}
		if !bytes.Equal(text, original) {
			if text, err = resign(text, consensusparse.Flavor(flavor), n.signers); err != nil {
				return out, fmt.Errorf("signing the consensus: %w", err)
			}
		}
		out[flavor] = text
	}
	return out, nil
}

// withholdFlags returns a copy of a consensus with each Relay.Without applied.
// Authorities have no option that would deny these flags to a chosen relay.
func (n *Network) withholdFlags(consensus []byte) []byte {
	names := map[string]consensusparse.Flags{"Fast": consensusparse.Fast, "Stable": consensusparse.Stable, "HSDir": consensusparse.HSDir}
	without := map[string]consensusparse.Flags{}
	for _, r := range n.relays {
		without[r.Nickname] = r.Without
	}
	var out []byte
	var drop consensusparse.Flags
	for line := range strings.Lines(string(consensus)) {
		switch words := strings.Fields(line); {
		case strings.HasPrefix(line, "r "):
			drop = without[words[1]]
		case strings.HasPrefix(line, "s ") && drop != 0:
			line = strings.Join(slices.DeleteFunc(words, func(name string) bool { return names[name]&drop != 0 }), " ") + "\n"
		}
		out = append(out, line...)
	}
	return out
}

// annotate adds the wfbw lines of Config.Scheme, and leaves the parameter that
// turns them on as the authorities voted.
func (n *Network) annotate(consensus []byte, flavor consensusparse.Flavor) ([]byte, error) {
	if n.config.Scheme == nil {
		return consensus, nil
	}
	annotated, _, err := wf.Annotate(consensus, n.descriptors(flavor), n.config.Scheme)
	params := func(text []byte) []byte { return []byte("\nparams " + field(text, "params") + "\n") }
	return bytes.Replace(annotated, params(annotated), params(consensus), 1), err
}
