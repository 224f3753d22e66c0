package simulate

import (
	"encoding/base64"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// A criterion is one item of a list on the command line, and the relays that it means.
type criterion struct {
	flag, text string
	test       func(*selector.Relay) bool
	met        bool
}

type criteria []*criterion

// match asks every criterion, so that each learns whether it is ever met.
func (list criteria) match(r *selector.Relay) (matched bool) {
	for _, c := range list {
		if c.test(r) {
			c.met, matched = true, true
		}
	}
	return matched
}

// matcher returns nil for an empty list.
func (list criteria) matcher() func(*selector.Relay) bool {
	if len(list) == 0 {
		return nil
	}
	return list.match
}

func (list criteria) unmet() (warnings []string) {
	for _, c := range list {
		if !c.met {
			warnings = append(warnings, fmt.Sprintf("--%s %s matches no relay", c.flag, c.text))
		}
	}
	return warnings
}

// The forms in which tor and we print a relay.
var (
	fullName   = regexp.MustCompile(`^\$?([0-9A-Fa-f]{40})(?:[~=][0-9A-Za-z]*)?$`)
	briefName  = regexp.MustCompile(`^\$([0-9A-Fa-f]{8})~([0-9A-Za-z]{1,19})$`)
	base64Name = regexp.MustCompile(`^[0-9A-Za-z+/]{27}=?$`)
	nickname   = regexp.MustCompile(`^[0-9A-Za-z]{1,19}$`)
	// As in a server descriptor, and in tor's log.
	spacedName = regexp.MustCompile(`\b[0-9A-Fa-f]{4}(?: [0-9A-Fa-f]{4}){9}\b`)
)

func identityIn(word string) (id consensusparse.Fingerprint, ok bool) {
	if m := fullName.FindStringSubmatch(word); m != nil {
		id, err := consensusparse.ParseFingerprint(m[1])
		return id, err == nil
	}
	if base64Name.MatchString(word) {
		_, err := base64.RawStdEncoding.Decode(id[:], []byte(word[:27]))
		return id, err == nil
	}
	return id, false
}

// relayNames is a list of relays: most by identity, the others by what else was given.
type relayNames struct {
	flag       string
	identities []consensusparse.Fingerprint
	others     criteria
}

// readRelayNames takes the values of a flag, of which each is a name or @FILE.
func readRelayNames(flag string, values []string) (relayNames, error) {
	names := relayNames{flag: flag}
	for _, value := range values {
		path, isFile := strings.CutPrefix(value, "@")
		if !isFile {
			if err := names.addLine(value); err != nil {
				return names, cli.Usagef("--%s: %w", flag, err)
			}
		} else if err := names.addFile(path); err != nil {
			return names, fmt.Errorf("--%s: %w", flag, err)
		}
	}
	return names, nil
}

func (n *relayNames) addFile(path string) error {
	text, err := archive.ReadFile(path)
	if err != nil {
		return err
	}
	before := len(n.identities) + len(n.others)
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		if i == 0 && strings.HasPrefix(line, "fingerprint,") { // the header of "relays --csv"
			continue
		}
		if err := n.addLine(line); err != nil {
			return fmt.Errorf("%s: line %d: %w", path, i+1, err)
		}
	}
	if len(n.identities)+len(n.others) == before {
		return fmt.Errorf("%s lists no relay", path)
	}
	return nil
}

// addLine takes the fingerprints of a line, if it has any. Its other words then
// only describe those relays, as their nicknames and addresses do.
func (n *relayNames) addLine(line string) error {
	line = spacedName.ReplaceAllStringFunc(line, func(s string) string { return strings.ReplaceAll(s, " ", "") })
	words := strings.FieldsFunc(line, func(c rune) bool { return c <= ' ' || c == ',' || c == '"' })
	if slices.ContainsFunc(words, fullName.MatchString) {
		words = slices.DeleteFunc(words, func(word string) bool { return !fullName.MatchString(word) && !mistyped(word) })
	}
	for _, word := range words {
		if err := n.add(word); err != nil {
			return err
		}
	}
	return nil
}

// mistyped reports whether a word is too long for anything but a fingerprint, and looks like one.
var mistyped = regexp.MustCompile(`^\$?[0-9A-Za-z]{30,}([~=][0-9A-Za-z]*)?$`).MatchString

func (n *relayNames) add(word string) error {
	if id, ok := identityIn(word); ok {
		n.identities = append(n.identities, id)
		return nil
	}
	var test func(*selector.Relay) bool
	if m := briefName.FindStringSubmatch(word); m != nil {
		test = func(r *selector.Relay) bool {
			return strings.EqualFold(r.Nickname, m[2]) && strings.EqualFold(r.Identity.String()[:len(m[1])], m[1])
		}
	} else if nickname.MatchString(word) {
		test = func(r *selector.Relay) bool { return strings.EqualFold(r.Nickname, word) }
	} else if addr, err := netip.ParseAddr(word); err == nil {
		test = func(r *selector.Relay) bool { return r.Addr.Addr() == addr || r.IPv6.Addr() == addr }
	} else if port, err := netip.ParseAddrPort(word); err == nil {
		test = func(r *selector.Relay) bool { return r.Addr == port || r.IPv6 == port }
	} else {
		return fmt.Errorf("%.60q is not a relay: want a fingerprint of 40 hex digits, a nickname or an address", word)
	}
	n.others = append(n.others, &criterion{flag: n.flag, text: word, test: test})
	return nil
}
