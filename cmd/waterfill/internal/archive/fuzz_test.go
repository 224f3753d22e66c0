package archive_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// FuzzArchive pipes any bytes into the command's reader. What it delivers must
// be in order of time, must end with what it calls the newest, and must not
// differ from what the parser alone makes of the same bytes.
func FuzzArchive(f *testing.F) {
	n := docgen.Small()
	later := n
	later.NS, later.ValidAfter = true, docgen.Epoch.AddDate(0, 0, 1)
	members := [][]byte{later.Consensus(), n.Microdescriptors(), n.Consensus(), later.ServerDescriptors()}
	var tarred, zipped bytes.Buffer
	w := tar.NewWriter(&tarred)
	for _, m := range members {
		err := w.WriteHeader(&tar.Header{Name: "member", Size: int64(len(m))})
		if _, writeErr := w.Write(m); errors.Join(err, writeErr) != nil {
			f.Fatal(err, writeErr)
		}
	}
	z := gzip.NewWriter(&zipped)
	if _, err := z.Write(n.Consensus()); errors.Join(err, w.Close(), z.Close()) != nil {
		f.Fatal("cannot pack the seeds")
	}
	forms := docgen.Disguises(n.Consensus())
	for _, name := range slices.Sorted(maps.Keys(forms)) {
		f.Add(forms[name])
	}
	f.Add(slices.Concat(members...))
	f.Add(tarred.Bytes())
	f.Add(zipped.Bytes())

	f.Fuzz(func(t *testing.T, data []byte) {
		inputs := func() archive.Inputs { return archive.Inputs{Paths: []string{"-"}, Stdin: bytes.NewReader(data)} }
		var last *cp.Consensus
		_, err := inputs().Each(t.Context(), func(dir *cp.Directory) error {
			if last != nil && dir.Consensus.ValidAfter.Before(last.ValidAfter) {
				t.Fatal("time goes backwards")
			}
			last = dir.Consensus
			return nil
		})
		if err == nil {
			newest, err := inputs().Newest(t.Context())
			if err != nil || !newest.Directory.Consensus.ValidAfter.Equal(last.ValidAfter) {
				t.Fatalf("the series ends at %v, but the newest is %+v, %v", last.ValidAfter, newest, err)
			}
		}
		if direct, directErr := cp.ParseConsensus(data); directErr == nil && err == nil && !reflect.DeepEqual(direct.Relays, last.Relays) {
			t.Fatal("the reader and the parser find different relays")
		}
	})
}
