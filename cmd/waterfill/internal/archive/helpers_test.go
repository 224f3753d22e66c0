package archive

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

const relays = 12

// hour returns the network of some hours after docgen.Epoch.
func hour(h int) docgen.Network {
	n := docgen.Random(uint64(h), relays)
	n.ValidAfter = docgen.Epoch.Add(time.Duration(h) * time.Hour)
	return n
}

func ns(n docgen.Network) docgen.Network {
	n.NS = true
	return n
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var compressors = map[string]func(io.Writer) io.WriteCloser{
	"gzip": func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
	"zlib": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
	"xz":   func(w io.Writer) io.WriteCloser { return must(xz.WriterConfig{DictCap: 1 << 16}.NewWriter(w)) },
	"xz in blocks": func(w io.Writer) io.WriteCloser {
		return must(xz.WriterConfig{DictCap: 1 << 16, BlockSize: 1000}.NewWriter(w))
	},
	"lzma": func(w io.Writer) io.WriteCloser { return must(lzma.WriterConfig{DictCap: 1 << 16}.NewWriter(w)) },
	"zstd": func(w io.Writer) io.WriteCloser {
		return must(zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<16)))
	},
}

func compress(format string, data []byte) []byte {
	var out bytes.Buffer
	w := compressors[format](&out)
	must(w.Write(data))
	must(0, w.Close())
	return out.Bytes()
}

type file struct {
	name string
	data []byte
}

func tarOf(files ...file) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, f := range files {
		must(0, w.WriteHeader(&tar.Header{Name: f.name, Size: int64(len(f.data))}))
		must(w.Write(f.data))
	}
	must(0, w.Close())
	return out.Bytes()
}

// v7 strips the first header of an archive down to the oldest form.
func v7(archive []byte) []byte {
	clear(archive[257:512])
	copy(archive[148:], "        ")
	sum := 0
	for _, b := range archive[:512] {
		sum += int(b)
	}
	copy(archive[148:], fmt.Sprintf("%06o\x00", sum))
	return archive
}

func zipOf(files ...file) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, f := range files {
		must(must(w.Create(f.name)).Write(f.data))
	}
	must(0, w.Close())
	return out.Bytes()
}

// folder writes files into a new folder, and returns its path.
func folder(tb testing.TB, files ...file) string {
	tb.Helper()
	dir := tb.TempDir()
	for _, f := range files {
		path := filepath.Join(dir, f.name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, f.data, 0o600)); err != nil {
			tb.Fatal(err)
		}
	}
	return dir
}

func piped(data []byte) Inputs { return Inputs{Paths: []string{"-"}, Stdin: bytes.NewReader(data)} }

func crlf(text []byte) []byte { return bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")) }

func wide(text []byte, bigEndian bool) []byte {
	var out []byte
	for _, unit := range utf16.Encode([]rune(string(text))) {
		pair := []byte{byte(unit), byte(unit >> 8)}
		if bigEndian {
			slices.Reverse(pair)
		}
		out = append(out, pair...)
	}
	return out
}

// series returns what Each delivers, and its warnings.
func series(t *testing.T, in Inputs) (dirs []*consensusparse.Directory, warnings []string) {
	t.Helper()
	in.Warn = func(message string) { warnings = append(warnings, message) }
	_, err := in.Each(t.Context(), func(dir *consensusparse.Directory) error {
		dirs = append(dirs, dir)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return dirs, warnings
}

func hours(dirs []*consensusparse.Directory) (all []int) {
	for _, dir := range dirs {
		all = append(all, int(dir.Consensus.ValidAfter.Sub(docgen.Epoch).Hours()))
	}
	return all
}

func ignore(*consensusparse.Directory) error { return nil }

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got the error %v, want one with %q", err, part)
		}
	}
}

// failure keeps only the error of Each.
func failure(_ int, err error) error { return err }
