// Package caveat tells a warning that is new from one that recurs with other figures.
package caveat

import (
	"slices"
	"strings"
)

// Kind returns the words of a warning, less those that have a digit.
func Kind(warning string) string {
	words := slices.DeleteFunc(strings.Fields(warning), func(word string) bool { return strings.ContainsAny(word, "0123456789") })
	return strings.Join(words, " ")
}
