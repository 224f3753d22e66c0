package inspect

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
)

// readAuthorities reads the value of --authorities. It never returns an empty set.
func readAuthorities(value string) ([]consensusparse.DirAuthority, error) {
	set, listErr := parseIdentities(strings.FieldsFunc(value, func(r rune) bool { return r == ',' || r == ' ' }))
	if listErr == nil && len(set) > 0 {
		return set, nil
	}
	text, err := archive.ReadFile(value)
	if err != nil && (errors.Is(err, fs.ErrNotExist) || strings.Contains(value, ",")) {
		return nil, cli.Usagef("--authorities %q: neither a file nor a list of v3 identities, of 40 hex digits each", value)
	} else if err != nil {
		return nil, err
	}
	if set, err = parseAuthorityFile(string(text)); err != nil {
		return nil, fmt.Errorf("%s: %w", value, err)
	}
	return set, nil
}

func parseIdentities(words []string) ([]consensusparse.DirAuthority, error) {
	set := make([]consensusparse.DirAuthority, len(words))
	for i, word := range words {
		var err error
		if set[i].Identity, err = consensusparse.ParseFingerprint(word); err != nil {
			return nil, err
		}
	}
	return set, nil
}

// parseAuthorityFile reads a torrc, or else a list with one identity a line.
// A line of a list is never passed over: a smaller set has a smaller quorum.
func parseAuthorityFile(text string) ([]consensusparse.DirAuthority, error) {
	var fromTorrc, fromList []consensusparse.DirAuthority
	var listErr error
	var words []string
	for i, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)+"\n", "\n") {
		line, _, commented := strings.Cut(line, "#")
		line, continues := strings.CutSuffix(strings.TrimSpace(line), `\`)
		words = append(words, strings.Fields(strings.ReplaceAll(line, `"`, ""))...)
		if continues || commented && line == "" || len(words) == 0 {
			continue
		}
		switch strings.ToLower(strings.TrimPrefix(words[0], "+")) {
		case "dirauthority", "alternatedirauthority", "dirserver":
			more, err := parseIdentities(v3Identities(words))
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
			fromTorrc = append(fromTorrc, more...)
		default:
			more, err := listedAuthority(words)
			if err != nil && listErr == nil {
				listErr = fmt.Errorf("line %d: %w", i+1, err)
			}
			fromList = append(fromList, more...)
		}
		words = nil
	}
	switch {
	case len(fromTorrc) > 0:
		return fromTorrc, nil
	case listErr != nil:
		return nil, listErr
	case len(fromList) == 0:
		return nil, errors.New("names no authority: want DirAuthority lines with v3ident=, or one v3 identity a line")
	}
	return fromList, nil
}

// v3Identities finds none on the line of a bridge authority, which signs no consensus.
func v3Identities(words []string) []string {
	var found []string
	for _, word := range words {
		if key, id, _ := strings.Cut(word, "="); strings.EqualFold(key, "v3ident") {
			found = append(found, id)
		}
	}
	return found
}

// listedAuthority reads an identity, with or without a nickname beside it.
func listedAuthority(words []string) ([]consensusparse.DirAuthority, error) {
	var found []consensusparse.DirAuthority
	for _, word := range words {
		if id, err := consensusparse.ParseFingerprint(word); err == nil {
			found = append(found, consensusparse.DirAuthority{Identity: id})
		}
	}
	if len(found) != 1 || len(words) > 2 {
		return nil, fmt.Errorf("%.60q is neither a DirAuthority line nor one v3 identity of 40 hex digits", strings.Join(words, " "))
	}
	return found, nil
}
