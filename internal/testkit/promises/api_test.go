package promises_test

import (
	"cmp"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/promises"
)

func TestGoAPIIsRecorded(t *testing.T) {
	packages := listPackages(t)
	imp := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(packages[path].Export)
	})
	var lines []string
	for _, p := range packages {
		if !p.public() {
			continue
		}
		pkg, err := imp.Import(p.ImportPath)
		if err != nil {
			t.Fatal(err)
		}
		path, _ := p.ours()
		for _, name := range pkg.Scope().Names() {
			if obj := pkg.Scope().Lookup(name); obj.Exported() {
				for _, line := range (describer{pkg}).object(obj) {
					lines = append(lines, path+": "+line)
				}
			}
		}
	}
	for _, line := range lines {
		if strings.Contains(line, "/internal/") {
			t.Errorf("users cannot name a type in %s", line)
		}
	}
	promises.Check(t, "go.txt", lines)
}

// A describer writes down what a program can rely on in a package's objects.
type describer struct{ pkg *types.Package }

func (d describer) object(obj types.Object) []string {
	switch obj := obj.(type) {
	case *types.Const:
		if obj.Name() == "LocalWarning" { // prose, which may be improved
			return []string{"const LocalWarning " + d.typ(obj.Type())}
		}
		return []string{fmt.Sprintf("const %s %s = %s", obj.Name(), d.typ(obj.Type()), obj.Val())}
	case *types.Func:
		return []string{"func " + obj.Name() + d.signature(obj.Signature())}
	case *types.TypeName:
		return d.named(obj)
	}
	return []string{"var " + obj.Name() + " " + d.typ(obj.Type())}
}

func (d describer) named(obj *types.TypeName) []string {
	head := "type " + obj.Name() + " "
	var lines []string
	switch u := obj.Type().Underlying().(type) {
	case *types.Struct:
		lines = []string{head + "struct"}
		for f := range u.Fields() {
			if f.Exported() {
				lines = append(lines, head+"struct, "+f.Name()+" "+d.typ(f.Type()))
			}
		}
	case *types.Interface:
		// On one line, since a new method breaks those who implement it.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+d.signature(m.Signature()))
		}
		return []string{head + "interface { " + strings.Join(methods, "; ") + " }"}
	default:
		lines = []string{head + d.typ(u)}
	}
	if named, ok := obj.Type().(*types.Named); ok {
		for m := range named.Methods() {
			if sig := m.Signature(); m.Exported() {
				lines = append(lines, fmt.Sprintf("method (%s) %s%s", d.typ(sig.Recv().Type()), m.Name(), d.signature(sig)))
			}
		}
	}
	return lines
}

func (d describer) typ(t types.Type) string {
	if sig, ok := t.(*types.Signature); ok {
		return "func" + d.signature(sig)
	}
	return types.TypeString(t, func(p *types.Package) string {
		switch {
		case p == d.pkg:
			return ""
		case strings.Contains(p.Path(), "/internal/"):
			return p.Path()
		}
		return p.Name()
	})
}

// signature leaves out the names of parameters, which are free to change.
func (d describer) signature(sig *types.Signature) string {
	list := func(vars *types.Tuple, variadic bool) string {
		var names []string
		for v := range vars.Variables() {
			names = append(names, d.typ(v.Type()))
		}
		if last := len(names) - 1; variadic {
			names[last] = "..." + strings.TrimPrefix(names[last], "[]")
		}
		return "(" + strings.Join(names, ", ") + ")"
	}
	if sig.Results().Len() == 0 {
		return list(sig.Params(), sig.Variadic())
	}
	return list(sig.Params(), sig.Variadic()) + " " + list(sig.Results(), false)
}

// recordedAs has the packages whose JSON keys are on record under another name.
var recordedAs = map[string]string{
	"cmd/waterfill/internal/analyze":   "internal/analyze",
	"cmd/waterfill/internal/coexist":   "internal/coexist",
	"cmd/waterfill/internal/inspect":   "cmd/waterfill",
	"cmd/waterfill/internal/onionoo":   "internal/onionoo",
	"cmd/waterfill/internal/proxysock": "internal/proxysock",
	"cmd/waterfill/internal/relays":    "internal/relaylist",
	"cmd/waterfill/internal/simulate":  "internal/simreport",
	"internal/testkit/schemetest":      "selector/internal/schemetest",
}

func TestEveryJSONKeyIsRecorded(t *testing.T) {
	tag := regexp.MustCompile(`json:"(\w+)`)
	var lines []string
	for _, p := range listPackages(t) {
		path, ours := p.ours()
		if !ours {
			continue
		}
		for _, file := range p.GoFiles {
			source, err := os.ReadFile(filepath.Join(p.Dir, file))
			if err != nil {
				t.Fatal(err)
			}
			for _, m := range tag.FindAllSubmatch(source, -1) {
				lines = append(lines, fmt.Sprintf("%s: %s", cmp.Or(recordedAs[path], path), m[1]))
			}
		}
	}
	promises.Check(t, "json.txt", lines)
}
