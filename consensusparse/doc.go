// Package consensusparse reads and verifies Tor directory documents.
//
// Most programs call [Load] with a consensus file or a tor data directory:
//
//	dir, err := consensusparse.Load("/var/lib/tor")
//
// For documents in memory there are [ParseConsensus], [ParseMicrodescriptors],
// [ParseServerDescriptors] and [ParseCertificates]; [NewDirectory] joins a
// consensus with its descriptors. Parsing does not say who wrote a consensus:
// [Consensus.Verify] checks its signatures.
//
// Every parser takes files as people have them: with or without annotations or
// a final newline, with CRLF, a byte-order mark or UTF-16, or inside a saved
// GETINFO reply. Unknown keywords, flags and surplus arguments are skipped.
// A fault is reported as a [*ParseError], which names the line and the cause.
//
// Results never refer to the caller's buffer. They share memory with one
// another, so treat them as read-only; they are then safe for concurrent use.
package consensusparse
