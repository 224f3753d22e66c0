// Package fuzz holds a native fuzz target for each of the libraries' parsers,
// and one that goes from bytes to a selected path. It has no API. The targets for
// the command's readers lie beside those, under cmd/waterfill/internal.
//
// "go test ./fuzz" runs the seeds, which the targets generate, and the inputs
// under testdata that once failed. "make fuzz FUZZTIME=5m" searches for more.
package fuzz
