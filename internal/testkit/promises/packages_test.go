package promises_test

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

const module = "github.com/waterfill/waterfill/"

// A listing is what "go list" says of a package.
type listing struct {
	ImportPath, Name, Dir, Export    string
	Standard                         bool
	GoFiles, CgoFiles, Imports, Deps []string
	TestGoFiles, XTestGoFiles        []string
}

// ours returns the package's path within the module, if it is in it.
func (l *listing) ours() (string, bool) { return strings.CutPrefix(l.ImportPath, module) }

func (l *listing) public() bool {
	path, ok := l.ours()
	return ok && l.Name != "main" && path != "fuzz" && !strings.Contains("/"+path+"/", "/internal/")
}

// listPackages returns the module's packages and all that they import, by import path.
func listPackages(t *testing.T) map[string]*listing {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", "list", "-buildvcs=false", "-json", "-deps", "-export", "./...")
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr = tordata.Checkout(t), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go list: %v\n%s", err, &stderr)
	}
	packages := map[string]*listing{}
	for dec := json.NewDecoder(bytes.NewReader(out)); dec.More(); {
		l := new(listing)
		if err := dec.Decode(l); err != nil {
			t.Fatal(err)
		}
		packages[l.ImportPath] = l
	}
	return packages
}
