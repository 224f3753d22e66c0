package torstate

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/guardstate"
)

// Our own fields on a Guard line. Tor writes back those that it does not know.
const (
	schemeKey    = "waterfill"
	paramsKey    = "waterfill_params"
	inheritedKey = "waterfill_inherited"
)

const (
	timeLayout = "2006-01-02T15:04:05"
	// unnumbered is the index of a guard that has none. Tor puts such guards last.
	unnumbered = math.MaxInt32
	// maxIndex leaves room to number further guards.
	maxIndex = 1 << 30
)

// A guardLine is one Guard line (guard-spec A.5; entry_guard_parse_from_state).
type guardLine struct {
	guardsample.Guard
	context guardsample.Context
	index   int // its place in the sample
	rank    int // its place among the confirmed guards
	fields  []string
	text    string // the line as it was read, without its end; empty once edited
}

// Storable returns a scheme as a state file holds it: in short, plain words.
func Storable(s guardsample.Scheme) guardsample.Scheme {
	return guardsample.Scheme{Name: cmp.Or(plain(s.Name, "-.", 40), "_"), Params: plain(s.Params, "-.+=,", 200)}
}

// plain replaces whatever is not a letter, a digit or one of the signs.
func plain(text, signs string, limit int) string {
	word := strings.Map(func(c rune) rune {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.ContainsRune(signs, c) {
			return c
		}
		return '_'
	}, text)
	return word[:min(len(word), limit)]
}

// newGuardLine returns the line of a listed guard that has never been used.
func newGuardLine(c guardsample.Context, g guardsample.Guard) *guardLine {
	l := &guardLine{context: c, index: unnumbered, fields: []string{"in=" + string(c), "rsa_id=" + g.Identity.String()}}
	l.Identity = g.Identity
	if g.Nickname != "" && guardstate.ValidNickname(g.Nickname) {
		l.Nickname = g.Nickname
		l.set("nickname", g.Nickname)
	}
	l.SampledOn = g.SampledOn
	l.set("sampled_on", g.SampledOn.UTC().Format(timeLayout))
	l.set("sampled_idx", "")
	l.set("listed", "1")
	if g.Ours() {
		l.Scheme = Storable(g.Scheme)
		l.set(schemeKey, l.Scheme.Name)
	}
	if l.Scheme.Params != "" {
		l.set(paramsKey, l.Scheme.Params)
	}
	return l
}

// update takes from g whether the guard is confirmed, and whether it is inherited.
// If it is newly confirmed, it gets the given rank.
func (l *guardLine) update(g guardsample.Guard, rank int) {
	switch {
	case g.Confirmed == l.Confirmed && g.ConfirmedOn == l.ConfirmedOn:
	case g.Confirmed:
		l.rank = rank
		l.set("confirmed_on", g.ConfirmedOn.UTC().Format(timeLayout))
		l.set("confirmed_idx", strconv.Itoa(rank))
	default:
		l.remove("confirmed_on")
		l.remove("confirmed_idx")
	}
	switch {
	case g.Inherited == l.Inherited:
	case g.Inherited:
		l.set(inheritedKey, "1")
	default:
		l.remove(inheritedKey)
	}
	l.Confirmed = g.Confirmed
	l.ConfirmedOn = g.ConfirmedOn
	l.Inherited = g.Inherited
}

// get returns a field's value. As in tor, the first of a name counts.
func (l *guardLine) get(key string) (value string, found bool) { return lookup(l.fields, key) }

func lookup(fields []string, key string) (value string, found bool) {
	for _, field := range fields {
		if value, found = strings.CutPrefix(field, key+"="); found {
			return value, true
		}
	}
	return "", false
}

func named(key string) func(field string) bool {
	return func(field string) bool { return strings.HasPrefix(field, key+"=") }
}

func (l *guardLine) set(key, value string) {
	l.text = ""
	if i := slices.IndexFunc(l.fields, named(key)); i >= 0 {
		l.fields[i] = key + "=" + value
	} else {
		l.fields = append(l.fields, key+"="+value)
	}
}

func (l *guardLine) remove(key string) {
	l.text = ""
	l.fields = slices.DeleteFunc(l.fields, named(key))
}

func (l *guardLine) String() string { return cmp.Or(l.text, "Guard "+strings.Join(l.fields, " ")) }

// date returns zero for one that is missing or unreadable, of which tor only warns.
func (l *guardLine) date(key string) guardsample.Time {
	text, _ := l.get(key)
	t, err := time.Parse(timeLayout, text)
	if err != nil {
		return 0
	}
	return max(0, guardsample.At(t))
}

func splitFields(value string) (fields []string) {
	for field := range strings.SplitSeq(value, " ") {
		if field = strings.Trim(field, space); field != "" {
			fields = append(fields, field)
		}
	}
	return fields
}

func parseGuard(value string) (l *guardLine, err error) {
	l = &guardLine{fields: splitFields(value), index: unnumbered}
	in, _ := l.get("in")
	switch {
	case len(l.fields) > 0 && l.fields[0][0] == '"':
		return nil, errors.New("a Guard line is quoted, as tor never writes it")
	case in == "" || in == "legacy" || plain(in, "-.", 40) != in:
		return nil, errors.New("a Guard line names no sample that tor can use (in=)")
	}
	l.context = guardsample.Context(in)
	id, _ := l.get("rsa_id")
	if l.Identity, err = consensusparse.ParseFingerprint(id); err != nil || len(id) != 2*len(l.Identity) {
		return nil, errors.New("a Guard line has no fingerprint (rsa_id=)")
	}
	if nickname, _ := l.get("nickname"); guardstate.ValidNickname(nickname) {
		l.Nickname = nickname
	}
	if name, ours := l.get(schemeKey); ours {
		params, _ := l.get(paramsKey)
		l.Scheme = Storable(guardsample.Scheme{Name: name, Params: params})
	} else {
		_, l.Inherited = l.get(inheritedKey)
	}
	l.Dates = guardsample.Dates{SampledOn: l.date("sampled_on"), ConfirmedOn: l.date("confirmed_on"), UnlistedSince: l.date("unlisted_since")}

	// Before tor 0.4.4 there was no sampled_idx, and the order of confirmation stands in for it.
	for _, key := range []string{"confirmed_idx", "sampled_idx"} {
		text, _ := l.get(key)
		n, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			continue
		}
		if n > maxIndex {
			return nil, fmt.Errorf("a Guard line has %s=%d, which is no place in a sample", key, n)
		}
		l.index = int(n)
		if key == "confirmed_idx" {
			l.Confirmed = true
			l.rank = int(n)
		}
	}
	return l, nil
}
