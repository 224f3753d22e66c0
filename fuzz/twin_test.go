package fuzz

import (
	"bytes"
	"encoding/base64"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/doctext"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// The twins in this package are written from the format's description, as
// plainly as possible. They read only what the real parser has accepted.

func fields(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ' ' || r == '\t' })
}

// items returns the words of each line that is neither blank nor part of an object.
func items(text []byte) [][]string {
	var all [][]string
	inObject, afterItem := false, false
	for line := range strings.SplitSeq(string(text), "\n") {
		if inObject || afterItem && strings.HasPrefix(strings.TrimLeft(line, " \t"), "-----BEGIN ") {
			inObject, afterItem = !strings.HasPrefix(line, "-----END "), false
			continue
		}
		words := fields(line)
		if len(words) > 0 && words[0] == "opt" {
			words, afterItem = words[1:], false
		}
		if len(words) > 0 {
			all, afterItem = append(all, words), true
		}
	}
	return all
}

// cut returns each document that runs from a line with keyword to the next
// one or to an annotation, less any blank lines at its end.
func cut(text []byte, keyword string) []string {
	var docs []string
	open := false
	for line := range strings.Lines(string(text)) {
		if rest, ok := strings.CutPrefix(line, keyword); ok && rest[0] <= ' ' {
			docs, open = append(docs, ""), true
		}
		if open = open && line[0] != '@'; open {
			docs[len(docs)-1] += line
		}
	}
	for i := range docs {
		last := len(strings.TrimRight(docs[i], " \t\n"))
		docs[i] = docs[i][:last+strings.IndexByte(docs[i][last:], '\n')+1]
	}
	return docs
}

func unbase64(s string) []byte {
	b, _ := base64.RawStdEncoding.DecodeString(strings.TrimRight(s, "="))
	return b
}

// plain returns data as tor would have written it, or nil if it has control
// characters. The format says nothing about those, so the twins do not either.
func plain(data []byte) []byte {
	text, err := doctext.Normalize(data)
	if err != nil || slices.ContainsFunc(text, func(b byte) bool { return b < ' ' && b != '\n' && b != '\t' }) {
		return nil
	}
	return text
}

// checkError demands an error that points into data and is safe to print.
func checkError(t *testing.T, data []byte, err error) {
	t.Helper()
	e, ok := errors.AsType[*cp.ParseError](err)
	if !ok || e.Line < 0 || e.Line > bytes.Count(data, []byte("\n"))+1 {
		t.Fatalf("%#v is no ParseError with a line of the input: %[1]v", err)
	}
	if text := err.Error(); len(text) > 1000 || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		t.Fatalf("the error is not one short line: %q", text)
	}
}

// parseChecked parses data, and checks what every parser promises: a usable
// error, or a result that depends neither on the buffer nor on a disguise.
func parseChecked[T any](t *testing.T, data []byte, parse func([]byte) (T, error)) (T, bool) {
	t.Helper()
	buffer := bytes.Clone(data)
	got, err := parse(buffer)
	if !bytes.Equal(buffer, data) {
		t.Fatal("the parser wrote to its input")
	}
	if err != nil {
		checkError(t, data, err)
		if !reflect.ValueOf(got).IsZero() {
			t.Fatalf("a partial result came with the error %v", err)
		}
		return got, false
	}
	clear(buffer)
	forms := map[string][]byte{"another buffer": data}
	if text := plain(data); text != nil {
		for name, form := range docgen.Disguises(text) {
			forms[name] = form
		}
	}
	for name, form := range forms {
		if again, err := parse(form); err != nil || !reflect.DeepEqual(got, again) {
			t.Fatalf("the result changes with %s (error: %v)", name, err)
		}
	}
	return got, true
}

// parseMany is parseChecked for files of many documents. It also demands that
// each document is read as if it stood alone, and calls check with each good one.
func parseMany[T any](t *testing.T, data []byte, keyword string, parse func([]byte) ([]*T, []*cp.ParseError, error), check func(doc string, got *T)) {
	t.Helper()
	got, ok := parseChecked(t, data, func(b []byte) ([]*T, error) {
		docs, skipped, err := parse(b)
		for _, e := range skipped {
			checkError(t, b, e)
		}
		return docs, err
	})
	text := plain(data)
	if !ok || text == nil {
		return
	}
	var want []*T
	for _, doc := range cut(text, keyword) {
		alone, skipped, err := parse([]byte(doc))
		if err != nil || len(alone)+len(skipped) != 1 {
			t.Fatalf("one document gave %d results, %d reports and the error %v:\n%s", len(alone), len(skipped), err, doc)
		}
		if want = append(want, alone...); len(alone) == 1 {
			check(doc, alone[0])
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%d documents read together differ from %d read one by one", len(got), len(want))
	}
}
