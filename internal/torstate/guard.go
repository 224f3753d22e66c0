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
	"github.com/waterfill/waterfill/internal/guardstate"
)

const (
	timeLayout = "2006-01-02T15:04:05"
	// markKey is our own field. Tor writes back those that it does not know.
	markKey = "waterfill"
	// unnumbered is the index of a guard that has none. Tor puts such guards last.
	unnumbered = math.MaxInt32
	// maxIndex leaves room to number further guards.
	maxIndex = 1 << 30
)

// A Guard is one Guard line. Its fields are for reading.
type Guard struct {
	Sample   Sample
	Identity consensusparse.Fingerprint
	Nickname string // empty unless it is a valid one
	// Scheme names the weights that we drew the guard by; empty if tor drew it.
	Scheme    string
	Listed    bool
	Confirmed bool
	// A date that is missing or unreadable is zero.
	SampledOn, ConfirmedOn, UnlistedSince time.Time

	index  int
	fields []string
	text   string // the line as it was read, without its end; empty once edited
}

// NewGuard returns a listed guard that has never been used, marked as ours.
func NewGuard(s Sample, id consensusparse.Fingerprint, nickname, scheme string, sampledOn time.Time) Guard {
	g := Guard{Sample: s, Identity: id, Scheme: Mark(scheme), Listed: true, SampledOn: toSecond(sampledOn), index: unnumbered}
	g.fields = []string{"in=" + string(s), "rsa_id=" + id.String()}
	if nickname != "" && guardstate.ValidNickname(nickname) {
		g.Nickname = nickname
		g.set("nickname", nickname)
	}
	g.set("sampled_on", g.SampledOn.Format(timeLayout))
	g.set("sampled_idx", "")
	g.set("listed", "1")
	g.set(markKey, g.Scheme)
	return g
}

// Mark returns a scheme's name as a Guard line holds it: a short, plain word.
func Mark(scheme string) string {
	word := strings.Map(func(c rune) rune {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '.' {
			return c
		}
		return '_'
	}, scheme)
	return cmp.Or(word[:min(len(word), 40)], "_")
}

// Ours reports whether we drew the guard.
func (g Guard) Ours() bool { return g.Scheme != "" }

// Confirm records that the guard has carried a circuit, and was the rank-th to do so.
func (g *Guard) Confirm(on time.Time, rank int) {
	g.Confirmed, g.ConfirmedOn = true, toSecond(on)
	g.set("confirmed_on", g.ConfirmedOn.Format(timeLayout))
	g.set("confirmed_idx", strconv.Itoa(rank))
}

func toSecond(t time.Time) time.Time { return time.Unix(t.Unix(), 0).UTC() }

func (g *Guard) number(index int) {
	g.index = index
	g.set("sampled_idx", strconv.Itoa(index))
}

// find returns where a field is, or -1. As in tor, the first of a name counts.
func (g *Guard) find(key string) int {
	return slices.IndexFunc(g.fields, func(field string) bool { return strings.HasPrefix(field, key+"=") })
}

func (g *Guard) get(key string) string {
	if i := g.find(key); i >= 0 {
		return g.fields[i][len(key)+1:]
	}
	return ""
}

func (g *Guard) set(key, value string) {
	g.fields, g.text = slices.Clone(g.fields), "" // copies of g share the old ones
	if i := g.find(key); i >= 0 {
		g.fields[i] = key + "=" + value
	} else {
		g.fields = append(g.fields, key+"="+value)
	}
}

func (g *Guard) line() string { return cmp.Or(g.text, "Guard "+strings.Join(g.fields, " ")) }

func parseGuard(value string) (g Guard, err error) {
	for field := range strings.SplitSeq(value, " ") {
		if field = strings.Trim(field, space); field != "" {
			g.fields = append(g.fields, field)
		}
	}
	switch g.Sample = Sample(g.get("in")); {
	case len(g.fields) > 0 && g.fields[0][0] == '"':
		return g, errors.New("a Guard line is quoted, as tor never writes it")
	case g.Sample == "" || g.Sample == "legacy" || Mark(string(g.Sample)) != string(g.Sample):
		return g, errors.New("a Guard line names no sample that tor can use (in=)")
	}
	id := g.get("rsa_id")
	if g.Identity, err = consensusparse.ParseFingerprint(id); err != nil || len(id) != 2*len(g.Identity) {
		return g, errors.New("a Guard line has no fingerprint (rsa_id=)")
	}
	if nickname := g.get("nickname"); guardstate.ValidNickname(nickname) {
		g.Nickname = nickname
	}
	if g.find(markKey) >= 0 {
		g.Scheme = Mark(g.get(markKey))
	}
	g.Listed = g.find("listed") >= 0 && g.get("listed") != "0"
	for key, date := range map[string]*time.Time{"sampled_on": &g.SampledOn, "confirmed_on": &g.ConfirmedOn, "unlisted_since": &g.UnlistedSince} {
		*date, _ = time.Parse(timeLayout, g.get(key)) // tor only warns of a bad one
	}

	g.index = unnumbered
	// Before tor 0.4.4 there was no sampled_idx, and the order of confirmation stands in for it.
	for _, key := range []string{"confirmed_idx", "sampled_idx"} {
		switch n, err := strconv.ParseUint(g.get(key), 10, 31); {
		case err != nil:
		case n > maxIndex:
			return g, fmt.Errorf("a Guard line has %s=%d, which is no place in a sample", key, n)
		default:
			g.index, g.Confirmed = int(n), g.Confirmed || key == "confirmed_idx"
		}
	}
	return g, nil
}
