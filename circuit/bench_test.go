package circuit

import (
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/sitetest"
	"github.com/waterfill/waterfill/selector/wf"
)

// BenchmarkBesideTor downloads in turn through a tor of ours and a stock one, both
// by their SocksPort. Each iteration takes a fresh circuit on each.
func BenchmarkBesideTor(b *testing.B) {
	privateNetwork(b)
	// So that only the way of steering differs, stock tor has conflux only if ours can.
	b.Run("Guards", func(b *testing.B) { besideTor(b, "auto", GuardsOnly()) })
	b.Run("Paths", func(b *testing.B) { besideTor(b, "0") })
}

func besideTor(b *testing.B, conflux string, opts ...Option) {
	const size, firstBytes = 5 << 20, 5
	r := newSerialRig(b, "ConfluxEnabled "+conflux)
	r.spy.Close()
	m := r.startWith(wf.New(), append(opts, Torrc(r.torrcFile()), Logger(nil))...)
	site, err := sitetest.Start("127.0.0.1:0")
	r.must(err)
	defer site.Close()

	fetch := func(addr string, circuit, size int) (firstByte, all float64) {
		via := socks(addr, "circuit", fmt.Sprint(circuit))
		client := &http.Client{Timeout: patience, Transport: &http.Transport{DialContext: via.DialContext, DisableKeepAlives: true}}
		start := time.Now()
		resp, err := client.Get(site.URL(size))
		r.must(err)
		defer resp.Body.Close()
		firstByte = time.Since(start).Seconds()
		_, err = io.Copy(io.Discard, resp.Body)
		r.must(err)
		return firstByte, time.Since(start).Seconds()
	}
	addrs := [2]string{m.SocksAddr(), r.tor.SocksAddr()}
	var firsts, alls, work [2][]float64
	for n := 0; b.Loop(); n++ {
		turns := []int{n % 2, 1 - n%2}
		for _, i := range turns {
			fetch(addrs[i], n, 1) // waits for the circuit
		}
		time.Sleep(time.Second) // for both to replace their spare circuits
		var sum [2]float64
		for range firstBytes {
			for _, i := range turns {
				first, _ := fetch(addrs[i], n, 1)
				sum[i] += first
			}
		}
		for _, i := range turns {
			before := childrensWork()
			_, all := fetch(addrs[i], n, size)
			work[i] = append(work[i], childrensWork()-before)
			firsts[i], alls[i] = append(firsts[i], sum[i]/firstBytes), append(alls[i], all)
		}
	}
	median := func(x []float64) float64 { return quantile(x, .5) }
	b.ReportMetric(1e3*median(firsts[0]), "ours-ms")
	b.ReportMetric(1e3*median(firsts[1]), "tor-ms")
	b.ReportMetric(size/1e6/median(alls[0]), "ours-MB/s")
	b.ReportMetric(size/1e6/median(alls[1]), "tor-MB/s")
	reportRatio(b, "first-byte", firsts[0], firsts[1])
	reportRatio(b, "throughput", alls[1], alls[0])
	// A fast machine waits for tor's scheduler, and shows a cost only here.
	if childrensWork() > 0 {
		b.ReportMetric(median(work[0])/median(work[1]), "processor-ratio")
	}
}

// childrensWork returns the processor time of all the tors, or 0 except on Linux.
func childrensWork() (nanoseconds float64) {
	for _, pid := range childrenOf("self") {
		stat, _ := os.ReadFile("/proc/" + pid + "/schedstat")
		first, _, _ := strings.Cut(string(stat), " ")
		n, _ := strconv.ParseFloat(first, 64)
		nanoseconds += n
	}
	return nanoseconds
}

func childrenOf(pid string) (pids []string) {
	lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
	for _, list := range lists {
		text, _ := os.ReadFile(list)
		pids = append(pids, strings.Fields(string(text))...)
	}
	return pids
}

// reportRatio reports the geometric mean of x[i]/y[i], and its 95 % margin.
func reportRatio(b *testing.B, name string, x, y []float64) {
	var sum, squares float64
	for i := range x {
		d := math.Log(x[i] / y[i])
		sum, squares = sum+d, squares+d*d
	}
	n := float64(len(x))
	b.ReportMetric(math.Exp(sum/n), name+"-ratio")
	b.ReportMetric(1.96*math.Sqrt((squares-sum*sum/n)/(n-1)/n), name+"-±")
}
