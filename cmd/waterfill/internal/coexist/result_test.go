package coexist

import (
	"encoding/json"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/pagetest"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// onPaper returns a Config, and the tables of its network, with no tor.
func onPaper(t *testing.T) (Config, map[bool]*selector.Table) {
	relays, err := Scale(BuiltinShape(), 12, 16<<20)
	if err != nil {
		t.Fatal(err)
	}
	var spec docgen.Network
	for _, r := range relays {
		flags := [...]string{selector.PoolG: " Guard", selector.PoolE: " Exit", selector.PoolD: " Exit Guard"}[poolOf(r)]
		spec.Relays = append(spec.Relays, docgen.Relay{Nickname: r.Nickname, Bandwidth: int(r.Bandwidth), Flags: docgen.Middle + flags})
	}
	network := schemetest.Load(t, spec.WriteDir(t))
	tables := map[bool]*selector.Table{}
	for fills, scheme := range map[bool]selector.Scheme{false: abwrs.Scheme(), true: wf.Scheme()} {
		if tables[fills], err = selector.NewTable(network, scheme); err != nil {
			t.Fatal(err)
		}
	}
	return Config{Relays: relays, Source: "<b>paper</b>", SchemeName: "wf", Clients: 40, Runs: 3, Duration: 30 * time.Second, Seed: 1}, tables
}

func TestScheduleOffersTheLoad(t *testing.T) {
	cfg, _ := onPaper(t)
	for _, load := range loads {
		bytes, filled := map[int]float64{}, 0.0
		for _, r := range cfg.schedule(load, 0) {
			bytes[r.size] += float64(r.size)
			if Half.fills(r.client, 0) {
				filled += float64(r.size)
			}
			if r.at < 0 || r.at >= cfg.Duration || r.client >= cfg.Clients || (r.size == bulkSize) != (r.client < 4) {
				t.Fatalf("request %+v", r)
			}
		}
		total, want := bytes[webSize]+bytes[bulkSize], load.Share*cfg.exitCapacity()*cfg.Duration.Seconds()
		if !near(total, want, webSize) || !near(bytes[bulkSize], want/2, bulkSize) || !near(filled, want/2, bulkSize) {
			t.Errorf("%s load: %v bytes by size, %v by half of the clients; want %v in all", load.Name, bytes, filled, want)
		}
	}
}

// The expected shares must be those of clients with guards of their own.
func TestPathSharesMatchDraws(t *testing.T) {
	_, tables := onPaper(t)
	const draws = 4000
	for fills, table := range tables {
		got, src := map[string]selector.Weight{}, rand.NewPCG(3, 3)
		for range draws {
			path, err := table.Select(selector.Request{Target: selector.Target{Port: 80}, Guards: selector.NewGuards(), Rand: src, Now: docgen.Epoch})
			if err != nil {
				t.Fatal(err)
			}
			for pos, r := range []*selector.Relay{path.Guard, path.Middle, path.Exit} {
				w := got[r.Nickname]
				w[pos] += 1.0 / draws
				got[r.Nickname] = w
			}
		}
		for name, want := range pathShares(table) {
			for pos := range want {
				if !near(got[name][pos], want[pos], 0.03) {
					t.Errorf("Waterfilling %t: %s is %v in %.3f of the paths, expected %.3f", fills, name, selector.Position(pos), got[name][pos], want[pos])
				}
			}
		}
	}
}

// invented returns the result of runs in which, under heavy load only,
// Waterfilling clients take twice as long.
func invented(t *testing.T) *Result {
	cfg, tables := onPaper(t)
	index := map[string]int{}
	for i, r := range cfg.Relays {
		index[r.Nickname] = i
	}
	trials := map[cellKey][]*trial{}
	for _, load := range loads {
		for _, mix := range mixes {
			for run := range cfg.Runs {
				random := rand.New(rand.NewPCG(4, uint64(run)))
				tr := &trial{written: make([]int64, len(cfg.Relays)), counted: cfg.Duration, cpu: 0.4}
				for _, r := range cfg.schedule(load, run) {
					d := download{request: r, fills: mix.fills(r.client, run), bytes: int64(r.size)}
					seconds := (1 + random.ExpFloat64()) * float64(r.size) / webSize
					if d.fills && load.Name == "heavy" {
						seconds *= 2
					}
					d.firstByte, d.lastByte = timing{seconds / 10, true}, timing{seconds, true}
					path, err := tables[d.fills].Select(selector.Request{Target: selector.Target{Port: 80}, Rand: rand.NewPCG(random.Uint64(), 0)})
					if err != nil {
						t.Fatal(err)
					}
					for pos, relay := range []*selector.Relay{path.Guard, path.Middle, path.Exit} {
						d.path[pos] = index[relay.Nickname]
						tr.written[d.path[pos]] += d.bytes
					}
					tr.downloads = append(tr.downloads, d)
				}
				trials[cellKey{load, mix}] = append(trials[cellKey{load, mix}], tr)
			}
		}
	}
	return summarize(cfg, trials, Bottleneck{Limited: 16 << 20, Unlimited: 40 << 20}, tables[false], tables[true])
}

func TestSummary(t *testing.T) {
	r := invented(t)
	light, half, heavy := r.Cells[2], r.Cells[4], r.Cells[5]
	if v := light.Web.Versus; v.MedianRatio.Value != 1 || v.Unchanged.Value != 1 {
		t.Errorf("with equal times: %+v", v)
	}
	if v := heavy.Web.Versus; !near(float64(v.MedianRatio.Value), 2, 1e-9) || v.Unchanged.Value > 0.6 {
		t.Errorf("with times doubled: %+v", v)
	}
	for mix, want := range map[Mix]float64{Classic: 1, Waterfilling: 2} {
		if got := half.Halves[mix].Web.Versus.MedianRatio.Value; !near(float64(got), want, 0.2) {
			t.Errorf("the %s half takes %v times as long, want %v", mix, got, want)
		}
	}
	if got, want := float64(heavy.Throughput.Value), heavy.Load.Share*r.ExitCapacity; !near(got, want, want/100) {
		t.Errorf("throughput %v, want %v", got, want)
	}
	classicTop, filledTop := r.Cells[3].Relays[0], heavy.Relays[0]
	if filledTop.Expected.Guard >= classicTop.Expected.Guard || filledTop.Observed.Guard >= classicTop.Observed.Guard {
		t.Errorf("Waterfilling does not relieve the top guard: %+v, classic %+v", filledTop, classicTop)
	}

	var text strings.Builder
	if err := r.WriteText(&text); err != nil {
		t.Fatal(err)
	}
	words := strings.Join(strings.Fields(text.String()), " ")
	for _, want := range []string{"not the CPU", "2.00 (2.00-2.00) times as long: wf is slower", "cannot tell the medians apart", "cannot show", "guard1"} {
		if !strings.Contains(words, want) {
			t.Errorf("no %q in:\n%s", want, &text)
		}
	}
}

// On a starved machine nothing may arrive, and every output must still be written.
func TestSummaryOfNothing(t *testing.T) {
	cfg, tables := onPaper(t)
	trials := map[cellKey][]*trial{}
	for _, load := range loads {
		for _, mix := range mixes {
			failed := download{request: request{at: cfg.Duration / 2, size: webSize}, firstByte: never, lastByte: never, err: os.ErrClosed}
			trials[cellKey{load, mix}] = []*trial{{counted: time.Second, cpu: float64(unknown), downloads: []download{{}, failed}}}
		}
	}
	r := summarize(cfg, trials, Bottleneck{}, tables[false], tables[true])
	var text, page strings.Builder
	encoded, err := json.Marshal(r)
	if err != nil || !strings.Contains(string(encoded), `"median":{"value":null,`) {
		t.Errorf("JSON: %v, %.300s", err, encoded)
	}
	if err := r.WriteHTML(&page); err != nil {
		t.Error(err)
	}
	err = r.WriteText(&text)
	if got := text.String(); err != nil || strings.Contains(got, "NaN") || !strings.Contains(got, "THE CPU MAY BE") || !strings.Contains(got, "Failed downloads") {
		t.Errorf("error %v, text:\n%s", err, got)
	}
}

func TestPage(t *testing.T) {
	var page strings.Builder
	if err := invented(t).WriteHTML(&page); err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "coexist.html")
	if err := os.WriteFile(file, []byte(page.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	view := pagetest.Open(t, file)
	if len(view.Charts) != 8 || len(view.Tables) != 4 || !strings.Contains(view.Text, "<b>paper</b>") {
		t.Errorf("%d charts, %d tables, and the text:\n%.600s", len(view.Charts), len(view.Tables), view.Text)
	}
	for _, chart := range view.Charts {
		if chart.Lines < len(mixes) {
			t.Errorf("%q has %d lines", chart.Title, chart.Lines)
		}
	}
}
