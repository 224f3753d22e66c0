package coexist

import (
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/testnet"
)

// A Result is what an experiment found. Times are in seconds, amounts in bytes,
// and rates in bytes a second.
type Result struct {
	Source       string         `json:"source"`
	Scheme       string         `json:"scheme"`
	Seed         uint64         `json:"seed"`
	Runs         int            `json:"runs"`
	Duration     float64        `json:"duration"`
	Delay        float64        `json:"delay"`
	Clients      int            `json:"clients"`
	ExitCapacity float64        `json:"exit_capacity"`
	LoadCase     abwrs.LoadCase `json:"load_case"`
	Bottleneck   Bottleneck     `json:"bottleneck"`
	Cells        []Cell         `json:"cells"`
	// Warnings are for the caller to fill in.
	Warnings []string `json:"warnings,omitempty"`
}

// A Cell is one load and mix, over all its runs.
type Cell struct {
	Load Load `json:"load"`
	Mix  Mix  `json:"mix"`
	Timings
	// Halves holds the timings of each kind of client, in the half-and-half mix.
	Halves     map[Mix]Timings `json:"halves,omitempty"`
	Throughput Estimate        `json:"throughput"`
	// Failed counts the downloads that ended in an error, and Error is the first.
	Failed int    `json:"failed"`
	Error  string `json:"error,omitempty"`
	// Pools and Relays say who carried the pages' bytes.
	Pools  []Carrier `json:"pools"`
	Relays []Carrier `json:"relays"`
}

// Timings are the three measures of the paper.
type Timings struct {
	FirstByte Distribution `json:"first_byte"`
	Web       Distribution `json:"web_last_byte"`
	Bulk      Distribution `json:"bulk_last_byte"`
}

// A Distribution describes one measure.
type Distribution struct {
	// Started counts the downloads, and Seen those that got this far in their run.
	Started int      `json:"started"`
	Seen    int      `json:"seen"`
	Median  Estimate `json:"median"`
	P90     Estimate `json:"p90"`
	// Percentiles holds the 1st to the 99th.
	Percentiles []Estimate `json:"percentiles"`
	// Versus compares with the classic mix under the same load; nil for that mix.
	Versus *Comparison `json:"versus_classic,omitempty"`
}

// A Comparison sets a distribution against the classic one.
type Comparison struct {
	MedianRatio Estimate `json:"median_ratio"`
	// Unchanged is the largest share of downloads that can be no slower.
	Unchanged Estimate `json:"unchanged"`
}

// A Carrier is a relay, or a pool of them.
type Carrier struct {
	Name string `json:"name"`
	Pool string `json:"pool"`
	Rate int    `json:"rate"`
	// Expected divides the bytes that arrived by the chances of each path.
	Expected Positions `json:"expected"`
	Observed Positions `json:"observed"`
	// Written is the relays' own count, which includes Tor's overhead.
	Written int64 `json:"written"`
	// Use is Written as a share of what the limit allows. It can pass 1 by a
	// second's worth a run, which a relay may save up.
	Use float64 `json:"use"`
}

// Positions holds an amount for each place in a path.
type Positions struct {
	Guard  float64 `json:"guard"`
	Middle float64 `json:"middle"`
	Exit   float64 `json:"exit"`
}

func (p *Positions) fields() [3]*float64 { return [3]*float64{&p.Guard, &p.Middle, &p.Exit} }
func (p Positions) total() float64       { return p.Guard + p.Middle + p.Exit }

func (p *Positions) add(q Positions) {
	p.Guard, p.Middle, p.Exit = p.Guard+q.Guard, p.Middle+q.Middle, p.Exit+q.Exit
}

func summarize(cfg Config, trials map[cellKey][]*trial, check Bottleneck, classic, filled *selector.Table) *Result {
	r := &Result{
		Source: cfg.Source, Scheme: cfg.SchemeName, Seed: cfg.Seed, Runs: cfg.Runs, Duration: cfg.Duration.Seconds(),
		Delay: cfg.Delay.Seconds(), Clients: cfg.Clients, ExitCapacity: cfg.exitCapacity(), LoadCase: abwrs.Sum(classic.Network().Consensus()).Case(), Bottleneck: check,
	}
	shares := map[bool]map[string]selector.Weight{false: pathShares(classic), true: pathShares(filled)}
	for _, load := range loads {
		for _, mix := range mixes {
			runs := trials[cellKey{load, mix}]
			var base []*trial
			if mix != Classic {
				base = trials[cellKey{load, Classic}]
			}
			cell := cfg.summarizeCell(runs, base, mix)
			cell.Load, cell.Relays = load, cfg.carriers(runs, shares)
			cell.Pools = byPool(cell.Relays)
			r.Cells = append(r.Cells, cell)
			for _, t := range runs {
				r.Bottleneck.PeakCPU = max(r.Bottleneck.PeakCPU, Number(t.cpu))
			}
		}
	}
	r.Bottleneck.judge(loads[len(loads)-1].Share * r.ExitCapacity)
	return r
}

func (c Config) summarizeCell(runs, base []*trial, mix Mix) Cell {
	cell := Cell{Mix: mix, Timings: c.timings(runs, base, func(download) bool { return true })}
	if mix == Half {
		cell.Halves = map[Mix]Timings{
			Classic:      c.timings(runs, base, func(d download) bool { return !d.fills }),
			Waterfilling: c.timings(runs, base, func(d download) bool { return d.fills }),
		}
	}
	cell.Throughput = estimatePositive(len(runs), func(skip int) float64 {
		var bytes, seconds float64
		for run, t := range runs {
			if run != skip {
				seconds += c.Duration.Seconds()
				for _, d := range t.downloads {
					bytes += float64(d.bytes)
				}
			}
		}
		return bytes / seconds
	})
	for _, t := range runs {
		for _, d := range t.downloads {
			if d.err == nil {
				continue
			}
			if cell.Failed++; cell.Error == "" {
				cell.Error = d.err.Error()
			}
		}
	}
	return cell
}

// timings describes the downloads of runs that keep chooses, and compares them
// with all those of base, if given.
func (c Config) timings(runs, base []*trial, keep func(download) bool) Timings {
	describe := func(measure func(download) (timing, bool)) Distribution {
		own := c.collect(runs, func(d download) (timing, bool) {
			t, ok := measure(d)
			return t, ok && keep(d)
		})
		return distribution(own, c.collect(base, measure))
	}
	return Timings{
		FirstByte: describe(func(d download) (timing, bool) { return d.firstByte, true }),
		Web:       describe(func(d download) (timing, bool) { return d.lastByte, d.size == webSize }),
		Bulk:      describe(func(d download) (timing, bool) { return d.lastByte, d.size == bulkSize }),
	}
}

// A sample holds the timings of each run.
type sample [][]timing

// collect leaves out the first eighth of each run, when the network is still empty.
func (c Config) collect(runs []*trial, measure func(download) (timing, bool)) sample {
	s := make(sample, len(runs))
	for run, t := range runs {
		for _, d := range t.downloads {
			if value, ok := measure(d); ok && d.at >= c.Duration/8 && value.seconds > 0 {
				s[run] = append(s[run], value)
			}
		}
	}
	return s
}

// curves returns the distribution without each run, and without none.
func (s sample) curves() map[int]curve {
	curves := map[int]curve{allRuns: newCurve(slices.Concat(s...))}
	for run := range s {
		curves[run] = newCurve(slices.Concat(slices.Concat(s[:run], s[run+1:])...))
	}
	return curves
}

func distribution(s, base sample) Distribution {
	var d Distribution
	for _, t := range slices.Concat(s...) {
		if d.Started++; t.seen {
			d.Seen++
		}
	}
	own := s.curves()
	for p := 1.0; p < 100; p++ {
		d.Percentiles = append(d.Percentiles, estimatePositive(len(s), func(skip int) float64 { return own[skip].quantile(p / 100) }))
	}
	d.Median, d.P90 = d.Percentiles[49], d.Percentiles[89]
	if len(base) > 0 {
		// Runs of one number share a schedule, so they are left out in pairs.
		classic := base.curves()
		d.Versus = &Comparison{
			MedianRatio: estimatePositive(len(s), func(skip int) float64 { return own[skip].quantile(0.5) / classic[skip].quantile(0.5) }),
			Unchanged:   estimateShare(len(s), func(skip int) float64 { return own[skip].unchanged(classic[skip]) }),
		}
	}
	return d
}

// carriers totals each relay's bytes. shares holds the chances of paths, for
// clients that use Waterfilling and for those that do not.
func (c Config) carriers(runs []*trial, shares map[bool]map[string]selector.Weight) []Carrier {
	relays := make([]Carrier, len(c.Relays))
	arrived, seconds := map[bool]float64{}, 0.0
	for _, t := range runs {
		seconds += t.counted.Seconds()
		for _, d := range t.downloads {
			arrived[d.fills] += float64(d.bytes)
			for pos, i := range d.path {
				*relays[i].Observed.fields()[pos] += float64(d.bytes)
			}
		}
		for i, bytes := range t.written {
			relays[i].Written += bytes
		}
	}
	for i, r := range c.Relays {
		relay := &relays[i]
		relay.Name, relay.Pool, relay.Rate = r.Nickname, poolOf(r).String(), r.Rate
		relay.Use = float64(relay.Written) / (float64(r.Rate) * seconds)
		for pos, amount := range relay.Expected.fields() {
			*amount = math.Round(arrived[false]*shares[false][r.Nickname][pos] + arrived[true]*shares[true][r.Nickname][pos])
		}
	}
	return relays
}

func poolOf(r testnet.Relay) selector.Pool {
	switch {
	case r.Guard && r.Exit:
		return selector.PoolD
	case r.Guard:
		return selector.PoolG
	case r.Exit:
		return selector.PoolE
	}
	return selector.PoolM
}

func byPool(relays []Carrier) []Carrier {
	var totals []Carrier
	for _, pool := range pools {
		sum := Carrier{Name: poolNames[pool], Pool: pool.String()}
		for _, r := range relays {
			if r.Pool == sum.Pool {
				sum.Expected.add(r.Expected)
				sum.Observed.add(r.Observed)
				sum.Rate, sum.Written, sum.Use = sum.Rate+r.Rate, sum.Written+r.Written, sum.Use+r.Use*float64(r.Rate)
			}
		}
		if sum.Rate > 0 {
			sum.Use /= float64(sum.Rate)
			totals = append(totals, sum)
		}
	}
	return totals
}
