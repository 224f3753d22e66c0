package wf

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/doctext"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// Annotate does the authorities' part of Waterfilling. It returns the consensus
// document with UseWaterfilling=1 among its parameters, and with the weights of
// scheme on a wfbw line after the w line of each relay in a filled pool. Read
// back, the result gives [Auto] those weights, rounded to the consensus's scale.
// It also returns the weights as the scheme gave them, for their warnings.
//
// Per-relay weights that the document already has are replaced. No other byte
// changes, and that includes the signatures, which therefore no longer hold.
// (What a shell or the control port did to the document, such as CRLF, is undone.)
//
// Only schemes that look at families need descriptors; others may pass nil.
// A scheme that does more than divide each relay's own bandwidth among the
// positions of its pool, such as [Trim] and abwrs.Distributor, cannot be published.
func Annotate(document []byte, descriptors []*cp.Descriptor, scheme selector.Scheme) ([]byte, selector.Weights, error) {
	c, err := cp.ParseConsensus(document)
	if err != nil {
		return nil, selector.Weights{}, err
	}
	if document, err = doctext.Normalize(document); err != nil {
		return nil, selector.Weights{}, err
	}
	descriptors = slices.DeleteFunc(slices.Clone(descriptors), func(d *cp.Descriptor) bool { return d == nil })
	// Clients apply GuardFraction on top of a wfbw line, so it must not be in the line too.
	n, err := selector.NewNetwork(cp.NewDirectory(c, descriptors), selector.Rules{AssumeDescriptors: true, UseGuardFraction: new(false)})
	if err != nil {
		return nil, selector.Weights{}, err
	}
	weights, err := scheme.Weigh(n)
	if err != nil {
		return nil, selector.Weights{}, err
	}
	if err := checkPublishable(weights); err != nil {
		return nil, selector.Weights{}, err
	}
	lines, err := publish(n, weights.Relays)
	if err != nil {
		return nil, selector.Weights{}, fmt.Errorf("the weights of %s cannot be published: %w", cmp.Or(weights.Name, "this scheme"), err)
	}
	out, err := rewrite(document, n.Relays(), lines)
	if err != nil {
		return nil, selector.Weights{}, err
	}
	return out, weights, nil
}

// rewrite copies document with the parameter set and the relays' lines in place.
func rewrite(document []byte, relays []selector.Relay, lines []line) ([]byte, error) {
	out := make([]byte, 0, len(document)+32*len(relays))
	var (
		entry     = -1 // the relay whose entry is being copied
		pending   bool // its line is still to be written
		hasParams = headerHasParams(document)
		inFooter  bool
	)
	flush := func() {
		if pending {
			out, pending = lines[entry].appendTo(out, relays[entry].Pool), false
		}
	}
	for text := range items(document) {
		keyword, args := splitItem(text)
		inHeader := entry < 0 && !inFooter
		inEntry := entry >= 0 && !inFooter
		if inHeader && !hasParams && followsParams(keyword) {
			out, hasParams = append(out, "params "+useParam+"=1\n"...), true
		}
		switch {
		case string(text) == "@\n": // what Normalize leaves of a GETINFO reply's framing
			continue
		case inHeader && keyword == "params":
			out = appendParams(out, text, args)
			continue
		case inEntry && keyword == "wfbw":
			continue
		case inEntry && keyword == "w":
			out = appendWithoutWeights(out, text, args)
			flush()
			continue
		case !inFooter && keyword == "r":
			flush()
			if entry++; entry == len(lines) {
				return nil, errors.New("the document has r lines that are not relays")
			}
			pending = lines[entry].present
		case startsFooter(keyword):
			flush()
			inFooter = true
		}
		out = append(out, text...)
	}
	if entry+1 != len(lines) || pending {
		return nil, errors.New("the document's entries end too soon")
	}
	return out, nil
}

// items yields each line of a well-formed document, together with the object
// that follows it, if any.
func items(document []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		start, end, inObject := 0, 0, false
		for text := range bytes.Lines(document) {
			end += len(text)
			if inObject && !bytes.HasPrefix(text, []byte("-----END ")) {
				continue
			}
			if inObject = bytes.HasPrefix(document[end:], []byte("-----BEGIN ")); inObject {
				continue
			}
			if !yield(document[start:end]) {
				return
			}
			start = end
		}
	}
}

func headerHasParams(document []byte) bool {
	for text := range items(document) {
		if keyword, _ := splitItem(text); keyword == "params" || keyword == "r" {
			return keyword == "params"
		}
	}
	return false
}

func isSpace(b byte) bool { return b == ' ' || b == '\t' || b == '\r' }

// cutWord splits text after its first word, and returns the word with and
// without the space before it. At the end of the line the word is empty.
func cutWord(text []byte) (spaced, word, rest []byte) {
	start := 0
	for start < len(text) && isSpace(text[start]) {
		start++
	}
	end := start
	for end < len(text) && !isSpace(text[end]) && text[end] != '\n' {
		end++
	}
	return text[:end], text[start:end], text[end:]
}

// splitItem returns an item's keyword, and all that follows it.
func splitItem(text []byte) (keyword string, args []byte) {
	_, word, args := cutWord(text)
	if string(word) == "opt" {
		_, word, args = cutWord(args)
	}
	return string(word), args
}

func startsFooter(keyword string) bool {
	return keyword == "directory-footer" || keyword == "bandwidth-weights" || keyword == "directory-signature"
}

// followsParams reports whether dir-spec puts a line after the params line.
func followsParams(keyword string) bool {
	switch keyword {
	case "shared-rand-previous-value", "shared-rand-current-value", "dir-source", "r":
		return true
	}
	return startsFooter(keyword)
}

// appendParams appends a params line with the parameter set, in its sorted
// place: tor rejects a consensus whose parameters are out of order.
func appendParams(out, text, args []byte) []byte {
	const item = useParam + "=1"
	out = append(out, text[:len(text)-len(args)]...)
	for {
		spaced, word, rest := cutWord(args)
		if bytes.HasPrefix(word, []byte(useParam+"=")) {
			args = rest
		} else if len(word) > 0 && string(word) < item {
			out, args = append(out, spaced...), rest
			continue
		}
		return append(append(out, " "+item...), args...)
	}
}

// appendWithoutWeights appends a w line, less any weights in the 2018 spelling.
func appendWithoutWeights(out, text, args []byte) []byte {
	out = append(out, text[:len(text)-len(args)]...)
	for {
		spaced, word, rest := cutWord(args)
		if len(word) == 0 {
			return append(out, args...)
		}
		if key, _, _ := bytes.Cut(word, []byte("=")); !isWeightKey(key) {
			out = append(out, spaced...)
		}
		args = rest
	}
}

func isWeightKey(key []byte) bool {
	for k := cp.Wbd; k <= cp.Wmm && len(key) == len("Wgg"); k++ {
		if bytes.EqualFold(key, []byte(k.String())) {
			return true
		}
	}
	return false
}

func (l line) appendTo(out []byte, pool selector.Pool) []byte {
	role, _ := roleOf(pool)
	out = append(out, "wfbw"...)
	for _, pos := range role.positions {
		out = append(append(append(out, ' '), classic.Key(pool, pos).String()...), '=')
		out = strconv.AppendInt(out, int64(l.values[pos]), 10)
	}
	return append(out, '\n')
}
