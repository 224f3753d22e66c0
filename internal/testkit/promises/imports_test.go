package promises_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Public packages go into privacy tools, whose authors audit what they import.
func TestLibrariesStayLight(t *testing.T) {
	packages := listPackages(t)
	for _, p := range packages {
		if !p.public() {
			continue
		}
		for _, path := range append(p.Deps, p.ImportPath) {
			dep := packages[path]
			_, ours := dep.ours()
			switch {
			case path == "testing":
				t.Errorf("%s links the testing package into its users", p.ImportPath)
			case dep.Standard:
			case !ours && !strings.HasPrefix(path, "golang.org/x/"):
				t.Errorf("%s depends on %s", p.ImportPath, path)
			case len(dep.CgoFiles) > 0:
				t.Errorf("%s needs cgo, through %s", p.ImportPath, path)
			}
		}
	}
	if slices.Contains(packages[module+"consensusparse"].Imports, "unsafe") {
		t.Error("the parser imports unsafe")
	}
}

// A package may depend only on those of a lower layer, even through internal ones.
func TestImportsRunOneWay(t *testing.T) {
	layers := map[string]int{
		"consensusparse": 1, "selector": 2, "selector/abwrs": 3, "selector/wf": 4,
		"sim": 5, "anonymity": 5, "circuit": 6, "testnet": 7,
	}
	packages := listPackages(t)
	for _, p := range packages {
		if !p.public() {
			continue
		}
		name, _ := p.ours()
		if layers[name] == 0 {
			t.Errorf("the public package %s has no layer", name)
		}
		for _, path := range p.Deps {
			if dep, _ := packages[path].ours(); packages[path].public() && layers[dep] >= layers[name] {
				t.Errorf("%s depends on %s", name, dep)
			}
		}
	}
}

// The compiler keeps the libraries from what lies under the command. This keeps what
// only the command needs from lying anywhere else, and the test helpers out of both.
func TestInternalIsForTheLibraries(t *testing.T) {
	packages := listPackages(t)
	var needed, shipped []string
	for _, p := range packages {
		if p.public() {
			needed = append(needed, p.Deps...)
		}
		if p.public() || p.Name == "main" {
			shipped = append(shipped, p.Deps...)
		}
	}
	for path := range packages {
		switch {
		case strings.HasPrefix(path, module+"internal/testkit/"):
			if slices.Contains(shipped, path) {
				t.Errorf("more than tests import %s", path)
			}
		case strings.HasPrefix(path, module+"internal/") && !slices.Contains(needed, path):
			t.Errorf("no library imports %s: it belongs under cmd/waterfill/internal or internal/testkit", path)
		}
	}
}

func TestPublicPackagesHaveExamples(t *testing.T) {
	example := regexp.MustCompile(`(?m)^func Example`)
	for _, p := range listPackages(t) {
		hasExample := func(file string) bool {
			source, err := os.ReadFile(filepath.Join(p.Dir, file))
			return err == nil && example.Match(source)
		}
		if p.public() && !slices.ContainsFunc(append(p.TestGoFiles, p.XTestGoFiles...), hasExample) {
			t.Errorf("%s has no example", p.ImportPath)
		}
	}
}
