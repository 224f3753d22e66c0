package archive

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

func TestEveryFormGivesTheSameDirectory(t *testing.T) {
	forms := map[string]func([]byte) []byte{
		"plain":                   func(b []byte) []byte { return b },
		"annotated":               func(b []byte) []byte { return append([]byte("@type x 1.0\n"), b...) },
		"CRLF":                    crlf,
		"BOM":                     func(b []byte) []byte { return append([]byte("\ufeff"), b...) },
		"PowerShell":              func(b []byte) []byte { return wide(append([]byte("\ufeff"), crlf(b)...), false) },
		"UTF-16BE":                func(b []byte) []byte { return wide(append([]byte("\ufeff"), b...), true) },
		"UTF-16, no mark":         func(b []byte) []byte { return wide(b, false) },
		"no final newline":        func(b []byte) []byte { return b[:len(b)-1] },
		"blank lines":             func(b []byte) []byte { return fmt.Appendf(nil, "\n\n%s\n  \n", b) },
		"GETINFO":                 func(b []byte) []byte { return crlf(fmt.Appendf(nil, "250 OK\n250+key=\n%s.\n250 OK\n", b)) },
		"tar":                     func(b []byte) []byte { return tarOf(file{"BZh", b}, file{"._BZh", []byte("junk")}) },
		"zip":                     func(b []byte) []byte { return zipOf(file{"a/b", b}, file{"__MACOSX/a/b", []byte("junk")}) },
		"zip in tar":              func(b []byte) []byte { return tarOf(file{"a.zip", zipOf(file{"b.gz", compress("gzip", b)})}) },
		"v7 tar":                  func(b []byte) []byte { return v7(tarOf(file{"a", b})) },
		"bare CR":                 func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte("\r")) },
		"a blank after each line": func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte(" \n")) },
		"blanks and CRLF":         func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte(" \t\r\n")) },
		"nested": func(b []byte) []byte {
			return compress("xz", tarOf(file{"a.tar", tarOf(file{"b.gz", compress("gzip", b)})}))
		},
		"two gzip streams": func(b []byte) []byte { return slices.Concat(compress("gzip", b[:99]), compress("gzip", b[99:])) },
	}
	for format := range compressors {
		forms[format] = func(b []byte) []byte { return compress(format, b) }
	}
	// Go cannot write bzip2, and the real tools are what people use.
	for _, tool := range []string{"bzip2", "xz", "zstd", "gzip"} {
		if _, err := exec.LookPath(tool); err == nil {
			forms["by "+tool] = func(b []byte) []byte {
				cmd := exec.Command(tool, "-c")
				cmd.Stdin = bytes.NewReader(b)
				return must(cmd.Output())
			}
		}
	}
	micro := hour(0)
	micro.Authorities = docgen.Authorities(2)
	for _, n := range []docgen.Network{micro, ns(micro)} {
		want := must(consensusparse.Load(n.WriteDir(t)))
		if want.Described() != relays {
			t.Fatalf("only %d relays are described", want.Described())
		}
		for name, form := range forms {
			in := piped(form(n.Consensus()))
			in.Auxiliary = []string{folder(t, file{"a", form(n.Microdescriptors())}, file{"b", form(n.ServerDescriptors())}, file{"c", form(n.Certificates())})}
			in.Warn = func(message string) { t.Errorf("%s: %s", name, message) }
			if got, err := in.Newest(t.Context()); err != nil || !reflect.DeepEqual(got.Directory, want) {
				t.Errorf("%s: the directory differs (error: %v)", name, err)
			}
			in.Paths = []string{filepath.Join(folder(t, file{"a", form(n.Consensus())}), "a")}
			if dirs, _ := series(t, in); len(dirs) != 1 || !reflect.DeepEqual(dirs[0], want) {
				t.Errorf("%s: as a file in a series, the directory differs", name)
			}
		}
	}
}

func TestFilesJoinedWithCat(t *testing.T) {
	n := hour(1)
	n.Authorities = docgen.Authorities(1)
	tag := []byte("@type x 1.0\n")
	text := slices.Concat(n.Certificates(), n.Consensus(), ns(hour(0)).ServerDescriptors(), n.Microdescriptors(), tag, ns(hour(0)).Consensus())
	got := must(piped(text).Newest(t.Context()))
	if want := (Counts{2, relays, relays, 1, 0}); got.Counts != want || got.Directory.Described() != relays || !bytes.Equal(got.Text, n.Consensus()) {
		t.Errorf("got %+v with %d described, want %+v", got.Counts, got.Directory.Described(), want)
	}
	dirs, _ := series(t, piped(slices.Concat(tarOf(file{"a", hour(2).Consensus()}), tarOf(file{"b", hour(1).Consensus()}))))
	if got := hours(dirs); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("two archives gave the hours %v", got)
	}
}

func TestCatOfUntidyFiles(t *testing.T) {
	n := hour(1)
	n.Authorities = docgen.Authorities(1)
	half := bytes.LastIndex(n.Microdescriptors(), []byte("\nonion-key")) + 1
	files := [][]byte{hour(0).Consensus(), n.Certificates(), n.Consensus(), ns(hour(0)).ServerDescriptors(), n.Microdescriptors()[:half], n.Microdescriptors()[half:]}
	for name, form := range map[string]func([]byte) []byte{
		"BOM":              func(b []byte) []byte { return append([]byte("\ufeff"), b...) },
		"no final newline": func(b []byte) []byte { return b[:len(b)-1] },
		"both":             func(b []byte) []byte { return append([]byte("\ufeff"), b[:len(b)-1]...) },
	} {
		var text []byte
		for _, f := range files {
			text = append(text, form(f)...)
		}
		got, err := piped(text).Newest(t.Context())
		if err != nil || got.Counts != (Counts{2, relays, relays, 1, 0}) || got.Directory.Described() != relays || !bytes.Equal(got.Text, n.Consensus()) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestOnlyAddedBlanksAreTrimmed(t *testing.T) {
	for text, want := range map[string]string{"a\ns \n": "a\ns \n", "a \ns  \n": "a\ns \n", "\na  \nbb \nccc\n": "\na\nbb\nccc\n"} {
		if got, _ := trimLines([]byte(text)); string(got) != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestJunkInAFolderCostsAWarning(t *testing.T) {
	docx := zipOf(file{"word/document.xml", []byte("<w/>")}, file{"[Content_Types].xml", []byte("<t/>")})
	for name, junk := range map[string][]byte{
		"notes.docx": docx, "omni.ja": docx[:len(docx)-30], "a.lz4": []byte("\x04\x22\x4d\x18"), "log.gz": compress("gzip", docx)[:40], "link": nil,
	} {
		inputs := map[string]Inputs{"folder": {Paths: []string{folder(t, file{"a", hour(0).Consensus()}, file{name, junk})}}}
		if link := filepath.Join(inputs["folder"].Paths[0], name); junk != nil {
			inputs["tar"] = piped(tarOf(file{name, junk}, file{"a", hour(0).Consensus()}))
		} else if runtime.GOOS == "windows" || errors.Join(os.Remove(link), os.Symlink("nowhere", link)) != nil {
			continue // Wine reports a link as made, and makes none
		}
		for kind, in := range inputs {
			if dirs, warnings := series(t, in); len(dirs) != 1 || len(warnings) != 1 || !strings.Contains(warnings[0], name) {
				t.Errorf("%s in a %s: %d consensuses, and the warnings %q", name, kind, len(dirs), warnings)
			}
		}
	}
	// Once a file has given a document, its loss would leave a hole.
	cut := compress("gzip", tarOf(file{"a", hour(0).Consensus()}, file{"b", hour(1).Consensus()}))
	wantError(t, failure(Inputs{Paths: []string{folder(t, file{"x", cut[:len(cut)-4]})}}.Each(t.Context(), ignore)), "cut off")
}

func TestDocumentsBesideTorsOwn(t *testing.T) {
	dirs, warnings := series(t, Inputs{Paths: []string{folder(t,
		file{"cached-consensus", hour(0).Consensus()}, file{"state", []byte("x")}, file{"keys/a", hour(5).Consensus()},
		file{"2026-01-01-01-00-00-consensus", hour(1).Consensus()}, file{"cached-consensus.old", hour(2).Consensus()},
		file{"consensuses-2026-01/a", hour(3).Consensus()}, file{"mine", hour(4).Consensus()})}})
	if !slices.Equal(hours(dirs), []int{0, 1, 2, 3}) || len(warnings) != 1 || !strings.HasSuffix(warnings[0], "not opened: mine") {
		t.Errorf("got the hours %v and the warnings %q", hours(dirs), warnings)
	}
}

func TestASavedControlSession(t *testing.T) {
	n := hour(0)
	session := fmt.Appendf(nil, "250 OK\n250+dir/status-vote/current/consensus-microdesc=\n%s.\n250 OK\n250+md/all=\n%s.\n250 OK\n", n.Consensus(), n.Microdescriptors())
	if got := must(piped(crlf(session)).Newest(t.Context())); got.Directory.Described() != relays {
		t.Errorf("%d relays are described", got.Directory.Described())
	}
}

func TestBadInputs(t *testing.T) {
	good := hour(0).Consensus()
	lines := bytes.Count(good, []byte("\n"))
	broken := bytes.Replace(good, []byte("consensus-method 35"), []byte("consensus-method x"), 1)
	archived := tarOf(file{"a", good}, file{"b", good})
	damaged := compress("gzip", archived)
	damaged[len(damaged)-6] ^= 1
	hugeDictionary := compress("xz", good)
	hugeDictionary[16] = 40
	deep := good
	for range maxLayers + 1 {
		deep = compress("gzip", deep)
	}
	cases := map[string]struct {
		data []byte
		want string
	}{
		"empty":                 {nil, "empty"},
		"HTML":                  {[]byte("<html>404</html>"), "HTML"},
		"vote":                  {bytes.Replace(good, []byte("status consensus"), []byte("status vote"), 1), "vote"},
		"cut off":               {good[:len(good)/2], "cut off"},
		"cut off in GETINFO":    {append([]byte("250+key=\n"), good...), "cut off"},
		"refusal":               {[]byte("551 Could not open cached consensus\r\n"), "refusal"},
		"only descriptors":      {hour(0).Microdescriptors(), "no consensus, only descriptors"},
		"line of a member":      {tarOf(file{"dir/a", broken}), "standard input: dir/a: line 3:"},
		"line of the second":    {slices.Concat(hour(-1).Consensus(), broken), fmt.Sprintf("line %d:", bytes.Count(hour(-1).Consensus(), []byte("\n"))+3)},
		"failed download":       {tarOf(file{"a", good}, file{"2026-consensus", []byte("<html>")}), "2026-consensus: line 1"},
		"hostile name":          {tarOf(file{"\x1b[2J", broken}), `"\x1b[2J"`},
		"tar cut in a member":   {archived[:512+lines], "the tar data is cut off"},
		"tar cut between":       {archived[:len(archived)/2-512], "the tar data is cut off"},
		"bad checksum":          {damaged, "gzip data"},
		"zip":                   {[]byte("PK\x03\x04"), "the zip data is cut off"},
		"lz4":                   {[]byte("\x04\x22\x4d\x18"), "lz4 data: this format is not read"},
		"a bridge's descriptor": {[]byte("router a 10.0.0.1 1 0 0\nrouter-digest 11\n"), "found no consensus"},
		"bzip2 cut off":         {[]byte("BZh91AY&SY"), "the bzip2 data is cut off"},
		"huge dictionary":       {hugeDictionary, "limit of 256 MiB"},
		"too deep":              {deep, "layers"},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			_, err := piped(c.data).Newest(t.Context())
			wantError(t, err, "standard input: ", c.want)
			wantError(t, failure(piped(c.data).Each(t.Context(), ignore)), "standard input: ", c.want)
		})
	}
}

func TestNoPartOfACompressedFilePasses(t *testing.T) {
	archived := tarOf(file{"a", hour(0).Consensus()}, file{"b", hour(1).Consensus()})
	for format := range compressors {
		data := compress(format, archived)
		for end := len(data) - 1; end > 6; end -= 1 + (len(data)-end)/8 {
			_, err := piped(data[:end]).Each(t.Context(), func(*consensusparse.Directory) error { return errors.New("delivered") })
			_, fileErr := Inputs{Paths: []string{filepath.Join(folder(t, file{"a", data[:end]}), "a")}}.Newest(t.Context())
			for _, err := range []error{err, fileErr} {
				if err == nil || !strings.Contains(err.Error(), strings.Fields(format)[0]) {
					t.Errorf("%d of %d bytes of %s: got the error %v", end, len(data), format, err)
				}
			}
		}
	}
}

func TestXZBlocksAreChecked(t *testing.T) {
	data := compress("xz in blocks", tarOf(file{"a", hour(0).Consensus()}))
	if parts := xzParts(bytes.NewReader(data), int64(len(data))); len(parts) < 3 {
		t.Fatalf("it is read in %d parts", len(parts))
	}
	path := filepath.Join(t.TempDir(), "a")
	for at := len(xzMagic); at < len(data); at += 7 {
		damaged := bytes.Clone(data)
		damaged[at] ^= 4
		must(0, os.WriteFile(path, damaged, 0o600))
		// A few bytes hold nothing, but then the plain reading accepts the file too.
		_, want := piped(damaged).Newest(t.Context())
		if _, err := (Inputs{Paths: []string{path}}).Newest(t.Context()); (err == nil) != (want == nil) {
			t.Errorf("byte %d of %d damaged: got %v, want %v", at, len(data), err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	endless := func(head, line string) io.Reader {
		return io.MultiReader(strings.NewReader(head), readerFunc(func(p []byte) (int, error) {
			return copy(p, strings.Repeat(line, 1+len(p)/len(line))), nil
		}))
	}
	padded := append(tarOf(file{"a", hour(0).Consensus()}), make([]byte, 3<<20)...)
	for _, c := range []struct {
		in     io.Reader
		limits limits
		want   string
	}{
		{endless("", "\x00"), defaultLimits, "want a consensus"},
		{endless("network-status-version 3\n", "x"), limits{1 << 20, 1 << 30, 1000}, "line 1 is larger than the limit of 1 MiB"},
		{endless("onion-key\n", "x\n"), limits{1 << 20, 1 << 30, 1000}, "larger than the limit"},
		{bytes.NewReader(compress("gzip", padded)), limits{1 << 20, 2 << 20, 1e6}, "expands past the limit of 2 MiB"},
		{bytes.NewReader(compress("zstd", padded)), limits{1 << 20, 1 << 30, 100}, "expands more than 100 times"},
	} {
		_, err := Inputs{Paths: []string{"-"}, Stdin: c.in, limits: c.limits}.Newest(t.Context())
		wantError(t, err, c.want)
	}
}

func TestOneBadDescriptorCostsOneRelay(t *testing.T) {
	n := hour(0)
	text := bytes.Replace(n.Microdescriptors(), []byte("ntor-onion-key "), []byte("ntor-onion-key ?"), 1)
	dir := folder(t, file{"cached-microdesc-consensus", n.Consensus()}, file{"cached-microdescs", append([]byte("@a\n@b\n"), text...)}, file{"cached-microdescs.new", nil})
	dirs, warnings := series(t, Inputs{Paths: []string{dir}})
	if dirs[0].Described() != relays-1 || len(warnings) != 1 || !strings.Contains(warnings[0], "cached-microdescs: line 9:") {
		t.Errorf("%d described, with the warnings %q", dirs[0].Described(), warnings)
	}
}

func TestAuxiliaryPaths(t *testing.T) {
	in := piped(hour(0).Consensus())
	in.Auxiliary = []string{ns(hour(5)).WriteDir(t)}
	dirs, warnings := series(t, in)
	if !slices.Equal(hours(dirs), []int{0}) || len(warnings) != 1 || !strings.Contains(warnings[0], "none of the 12 descriptors") {
		t.Errorf("got the hours %v and the warnings %q", hours(dirs), warnings)
	}
	dir := folder(t, file{"page", []byte("<html>")}, file{"status", hour(1).Consensus()})
	for path, want := range map[string]string{
		filepath.Join(dir, "page"):   `want descriptors or key certificates, found "<html>"`,
		filepath.Join(dir, "status"): "status: found no descriptors or key certificates",
		filepath.Join(dir, "none"):   "none: ",
		"-":                          "only once",
	} {
		in = piped(hour(0).Consensus())
		in.Auxiliary = []string{path}
		_, err := in.Newest(t.Context())
		wantError(t, err, want)
	}
}

func TestFolders(t *testing.T) {
	vote := bytes.Replace(hour(9).Consensus(), []byte("status consensus"), []byte("status vote"), 1)
	dir := folder(t,
		file{"a/late", hour(7).Consensus()}, file{"b/c/early.gz", compress("gzip", hour(1).Consensus())},
		file{"README", []byte("notes")}, file{"votes/one", vote}, file{".git/old", hour(8).Consensus()},
		// Of a data directory, only the newer consensus; nor its other files.
		file{"tor/cached-consensus", ns(hour(4)).Consensus()}, file{"tor/cached-microdesc-consensus", hour(3).Consensus()},
		file{"tor/unverified-consensus", hour(6).Consensus()}, file{"tor/keys/secret", []byte("secret")},
		file{"tie/cached-consensus", ns(hour(5)).Consensus()}, file{"tie/cached-microdesc-consensus", hour(5).Consensus()})
	_ = os.Symlink(dir, filepath.Join(dir, "a", "loop")) // where links are not to be had, there is no loop to survive
	dirs, warnings := series(t, Inputs{Paths: []string{dir}})
	if got := hours(dirs); !slices.Equal(got, []int{1, 4, 5, 7}) || dirs[2].Consensus.Flavor != consensusparse.NS || len(warnings) != 3 {
		t.Errorf("got the hours %v and the warnings %q", got, warnings)
	}
	if got := must(Inputs{Paths: []string{dir}}.Newest(t.Context())); got.Name != filepath.Join(dir, "a", "late") {
		t.Errorf("the newest is %s", got.Name)
	}
	_, err := Inputs{Paths: []string{t.TempDir()}}.Survey(t.Context())
	wantError(t, err, "found no consensus")
}

func TestReadFile(t *testing.T) {
	text := []byte("1,2,DE\n")
	dir := folder(t, file{"table", compress("gzip", wide(text, false))}, file{"download", compress("gzip", tarOf(file{"db", text}))})
	if got, err := ReadFile(filepath.Join(dir, "table")); err != nil || !bytes.Equal(got, text) {
		t.Errorf("got %q, %v", got, err)
	}
	_, err := ReadFile(filepath.Join(dir, "download"))
	wantError(t, err, "download: a tar archive")
	_, err = parseWhole(bufio.NewReader(bytes.NewReader(text)), 3, io.ReadAll)
	wantError(t, err, "limit of 3 bytes")
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	calls := 0
	_, err := piped(slices.Concat(hour(0).Consensus(), hour(1).Consensus())).Each(ctx, func(*consensusparse.Directory) error {
		calls++
		cancel()
		return nil
	})
	if _, again := piped(hour(0).Consensus()).Newest(ctx); calls != 1 || !errors.Is(err, context.Canceled) || !errors.Is(again, context.Canceled) {
		t.Errorf("%d calls, then %v and %v", calls, err, again)
	}
}

func TestAgreesWithLoadOnRealFolders(t *testing.T) {
	folders := tordata.Folders
	if race.Enabled {
		folders = folders[1:2]
	}
	for _, name := range folders {
		path := tordata.Path(t, name)
		got, want := must(Inputs{Paths: []string{path}}.Newest(t.Context())), must(consensusparse.Load(path))
		if !reflect.DeepEqual(got.Directory, want) {
			t.Errorf("%s: the directories differ", name)
		}
	}
}
