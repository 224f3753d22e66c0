//go:build unix

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func command(ctx context.Context, t *testing.T, dir string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(os.Environ(), "GOFLAGS=-mod=mod -buildvcs=false", "GOWORK=off")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", args, err, out, &stderr)
	}
	return string(out)
}

// buildOutside builds one of the other examples as a user would: copied into an
// empty module, which can see nothing but the public API.
func buildOutside(ctx context.Context, t *testing.T, example string) string {
	const module = "github.com/waterfill/waterfill"
	root, err := filepath.Abs("../..")
	check(t, err)
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(filepath.Join(root, "examples", example))))
	sums, err := os.ReadFile(filepath.Join(root, "go.sum")) // spares a visit to the checksum database
	check(t, err)
	check(t, os.WriteFile(filepath.Join(dir, "go.sum"), sums, 0o600))
	command(ctx, t, dir, "go", "mod", "init", "example.com/user")
	command(ctx, t, dir, "go", "mod", "edit", "-require="+module+"@v0.0.0", "-replace="+module+"="+root)
	command(ctx, t, dir, "go", "build", "-o", "program")
	return filepath.Join(dir, "program")
}

func TestSelectorAlone(t *testing.T) {
	ctx, _ := join(t)
	program := buildOutside(ctx, t, "selector-only")
	client, err := network.StartClient(ctx)
	check(t, err)
	client.Stop() // only its files are needed

	state := t.TempDir()
	var paths []string
	for range 3 {
		paths = append(paths, strings.Fields(command(ctx, t, state, program, client.DataDir(), state))...)
	}
	if len(paths) != 15 {
		t.Fatalf("three runs printed %q", paths)
	}
	for _, path := range paths {
		if hops(t, path)[0].Identity != hops(t, paths[0])[0].Identity {
			t.Fatalf("the guard did not stick: %q", paths)
		}
	}
}

func TestCustomScheme(t *testing.T) {
	ctx, torrc := join(t)
	state := t.TempDir()
	out := command(ctx, t, state, buildOutside(ctx, t, "custom-scheme"), torrc, state, pageURL)
	find := func(pattern string) string {
		t.Helper()
		match := regexp.MustCompile("(?m)^" + pattern).FindStringSubmatch(out)
		if match == nil {
			t.Fatalf("no %q in:\n%s", pattern, out)
		}
		return match[1]
	}
	giant := network.Relays()[0].Identity
	for what, ok := range map[string]bool{
		"the page arrives":                     find(`dialer: 200 OK, (\d+) bytes`) == fmt.Sprint(len(page)),
		"the dialer avoids the giant":          hops(t, find(`dialer: path (\S+)`))[0].Identity != giant,
		"classic metrics show the giant":       find(`metrics: abwrs: .*\$(\w+)`) == giant.String(),
		"the scheme's metrics do not":          find(`metrics: no-giant: .*\$(\w+)`) != giant.String(),
		"the giant catches classic clients":    find(`simulator: abwrs: (\S+)%`) != "0.0",
		"it catches none of the scheme's ones": find(`simulator: no-giant: (\S+)%`) == "0.0",
	} {
		if !ok {
			t.Errorf("not true that %s:\n%s", what, out)
		}
	}
}
