package torstate

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/internal/guardsample"
)

// recordKey begins our own line. Tor writes back the lines that it does not know.
const recordKey = "Waterfill"

// writable are the samples that we give guards to.
var writable = []guardsample.Context{guardsample.Default, guardsample.Restricted}

// A Record is what our last run left for the next. It outlasts the guards.
type Record struct {
	// Scheme is the one that was asked for.
	Scheme guardsample.Scheme
	// Sizes has each sample that we have taken charge of, with the size that we gave it.
	Sizes map[guardsample.Context]int
}

// Record returns the file's record. Where an earlier release wrote the guards there are no
// sizes, and the scheme is that of the last guard drawn. If we never did, there is no scheme either.
func (f *File) Record() Record {
	r := Record{Sizes: make(map[guardsample.Context]int)}
	i := slices.IndexFunc(f.lines, func(l line) bool { return l.is(recordKey) })
	if i < 0 {
		for _, l := range f.lines {
			if l.guard != nil && l.guard.Ours() && l.guard.Scheme != guardsample.Saved {
				r.Scheme = l.guard.Scheme
			}
		}
		return r
	}
	_, value := split(f.lines[i].text)
	fields := splitFields(value)
	r.Scheme.Name, _ = lookup(fields, "scheme")
	r.Scheme.Params, _ = lookup(fields, "params")
	r.Scheme = Storable(r.Scheme)
	for _, c := range writable {
		text, _ := lookup(fields, string(c))
		if size, err := strconv.Atoi(text); err == nil && size > 0 {
			r.Sizes[c] = size
		}
	}
	return r
}

// SetRecord replaces the record, or puts it after the last guard.
func (f *File) SetRecord(r Record) {
	scheme := Storable(r.Scheme)
	text := recordKey + " scheme=" + scheme.Name
	if scheme.Params != "" {
		text += " params=" + scheme.Params
	}
	for _, c := range writable {
		if size := r.Sizes[c]; size > 0 {
			text += fmt.Sprintf(" %s=%d", c, size)
		}
	}
	at := len(f.lines)
	for i, l := range f.lines {
		if l.guard != nil {
			at = i + 1
		}
	}
	f.replace(func(l line) bool { return l.is(recordKey) }, at, []line{{text: text}})
}

// Unmark removes the record, and our fields from every guard. The guards stay as they are.
// It reports whether there was anything to remove.
func (f *File) Unmark() (changed bool) {
	changed = slices.ContainsFunc(f.lines, func(l line) bool { return l.is(recordKey) })
	f.replace(func(l line) bool { return l.is(recordKey) }, 0, nil)
	for i, l := range f.lines {
		if l.guard == nil {
			continue
		}
		for _, key := range []string{schemeKey, paramsKey, inheritedKey} {
			if _, marked := l.guard.get(key); marked {
				changed = true
				l.guard.remove(key)
				f.lines[i].text = l.guard.String() + l.text[len(strings.TrimRight(l.text, "\r\n")):]
			}
		}
		l.guard.Scheme = guardsample.Scheme{}
		l.guard.Inherited = false
	}
	return changed
}
