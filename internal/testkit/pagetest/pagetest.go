// Package pagetest shows a page in a real browser: call [Open].
package pagetest

import (
	"context"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// A View is what a browser made of a page.
type View struct {
	Title    string
	Text     string       // all that a reader sees
	Headings []string     // of the sections
	Tables   [][][]string // by table, row and cell, with the header as row 0
	Charts   []Chart
}

// A Chart is one drawn chart.
type Chart struct {
	Title  string
	Labels []string // every piece of text in it
	Lines  int      // strokes of data, without the axes, the grid and the legend
}

// Open loads an HTML file in headless Chromium, which can resolve no name.
// It fails the test if the page holds a script, refers to anything outside
// itself, is wider than the window, or has a chart that is not drawn or whose
// text is cut off.
//
// Without Chromium the test is skipped, or fails if CI is set. If
// WATERFILL_SCREENSHOTS names a folder, a picture of the page is saved there.
func Open(tb testing.TB, file string) View {
	tb.Helper()
	browser := find(tb)
	file, err := filepath.Abs(file)
	if err != nil {
		tb.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(tb.Context(), 5*time.Minute)
	defer cancel()
	ctx, cancel = chromedp.NewExecAllocator(ctx, slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(browser),
		chromedp.NoSandbox, // containers lack what it needs, and the page is our own
		chromedp.DisableGPU,
		chromedp.WindowSize(1200, 900),
		chromedp.WSURLReadTimeout(3 * time.Minute),
		chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND"),
	})...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()

	address := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(file), "/")}
	if err := chromedp.Do(ctx, chromedp.Navigate(address.String())); err != nil {
		tb.Fatalf("opening %s: %v", file, err)
	}
	type findings struct {
		View   View
		Faults []string
	}
	found, err := chromedp.Run(ctx, chromedp.Evaluate[findings](inspect))
	if err != nil {
		tb.Fatalf("reading %s: %v", file, err)
	}
	for _, fault := range found.Faults {
		tb.Errorf("%s: %s", filepath.Base(file), fault)
	}
	if dir := os.Getenv("WATERFILL_SCREENSHOTS"); dir != "" {
		png, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, strings.ReplaceAll(tb.Name(), "/", "-")+".png"), png, 0o644)
		}
		if err != nil {
			tb.Errorf("screenshot: %v", err)
		}
	}
	return found.View
}

func find(tb testing.TB) string {
	tb.Helper()
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		tb.Fatal("CI is set, but chromium is not installed")
	}
	tb.Skip("chromium is not installed")
	return ""
}

const inspect = `(() => {
	const all = (query, root = document) => [...root.querySelectorAll(query)];
	const faults = all("script, link, iframe, object, embed, [src], [*|href], [onerror], [onload]")
		.map(e => "not self-contained: " + e.outerHTML);
	faults.push(...performance.getEntriesByType("resource").map(r => "fetched " + r.name));
	if (document.documentElement.scrollWidth > innerWidth) faults.push("wider than the window");
	const charts = all("figure svg").map(svg => {
		const title = svg.parentElement.ariaLabel, box = svg.getBoundingClientRect();
		if (box.width < 200 || box.height < 100) faults.push(title + ": not drawn");
		if (all("path", svg).some(p => /NaN|Inf/.test(p.getAttribute("d")))) faults.push(title + ": broken path");
		for (const text of all("text", svg)) {
			const r = text.getBoundingClientRect();
			if (r.left < box.left - 1 || r.right > box.right + 1 || r.top < box.top - 1 || r.bottom > box.bottom + 1)
				faults.push(title + ": cut off: " + text.textContent);
		}
		const isData = p => p.style.strokeWidth == "1.5" && p.getTotalLength() > 17;
		return {Title: title, Labels: all("text", svg).map(t => t.textContent), Lines: all("path", svg).filter(isData).length};
	});
	return {Faults: faults, View: {
		Title: document.title,
		Text: document.body.innerText,
		Headings: all("h2").map(h => h.textContent),
		Tables: all("table").map(t => [...t.rows].map(r => [...r.cells].map(c => c.textContent))),
		Charts: charts,
	}};
})()`
