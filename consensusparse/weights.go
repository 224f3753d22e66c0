package consensusparse

import (
	"fmt"
	"strconv"
	"strings"
)

// A WeightKey names a bandwidth weight, in the footer or on a wfbw line.
type WeightKey uint8

// The weights, in the order in which a footer lists them.
const (
	Wbd WeightKey = iota
	Wbe
	Wbg
	Wbm
	Wdb
	Web
	Wed
	Wee
	Weg
	Wem
	Wgb
	Wgd
	Wgg
	Wgm
	Wmb
	Wmd
	Wme
	Wmg
	Wmm
	numWeights
)

// Weights holds some or all of the bandwidth weights. The zero value holds
// none, and values can be compared with ==.
type Weights struct {
	values [numWeights]int32
	has    uint32
}

// Get returns a weight, and whether it is present.
func (w *Weights) Get(k WeightKey) (int32, bool) { return w.values[k], w.has&(1<<k) != 0 }

// Set stores a weight.
func (w *Weights) Set(k WeightKey, v int32) { w.values[k], w.has = v, w.has|1<<k }

// RelayWeights are the Waterfilling weights published for one relay, as written.
type RelayWeights struct {
	Weights
	bad uint32
}

// Malformed reports whether k was given twice, or not as an integer.
func (w *RelayWeights) Malformed(k WeightKey) bool { return w.bad&(1<<k) != 0 }

var weightNames = [numWeights]string{
	"Wbd", "Wbe", "Wbg", "Wbm", "Wdb", "Web", "Wed", "Wee", "Weg", "Wem",
	"Wgb", "Wgd", "Wgg", "Wgm", "Wmb", "Wmd", "Wme", "Wmg", "Wmm",
}

// String returns the weight's name, such as "Wgg".
func (k WeightKey) String() string {
	if k >= numWeights {
		return "WeightKey(" + strconv.Itoa(int(k)) + ")"
	}
	return weightNames[k]
}

// String returns the weights that are present, as a footer lists them.
func (w Weights) String() string {
	var items []string
	for k := range numWeights {
		if v, ok := w.Get(k); ok {
			items = append(items, fmt.Sprintf("%v=%d", k, v))
		}
	}
	return strings.Join(items, " ")
}

// weightKey finds a weight by its name, in either case.
func weightKey(name []byte) (WeightKey, bool) {
	const lower = 'a' - 'A'
	if len(name) != 3 || name[0]|lower != 'w' {
		return 0, false
	}
	for k, n := range &weightNames {
		if name[1]|lower == n[1] && name[2]|lower == n[2] {
			return WeightKey(k), true
		}
	}
	return 0, false
}

// parseFooterWeights reads a bandwidth-weights line as tor does: names are
// case-sensitive, and the first of two values counts.
func parseFooterWeights(args []byte) (Weights, error) {
	var w Weights
	for item := range words(args) {
		name, value, _ := cutByte(item, '=')
		k, ok := weightKey(name)
		if !ok || string(name) != k.String() {
			continue
		}
		v, ok := parseInt32(value)
		if !ok {
			return Weights{}, malformed("bandwidth weight", item)
		}
		if _, repeated := w.Get(k); !repeated {
			w.Set(k, v)
		}
	}
	return w, nil
}

// add records a published weight. A bad one is not an error, since tor, which
// knows nothing of these weights, accepts the document.
func (w *RelayWeights) add(k WeightKey, value []byte) {
	v, ok := parseInt32(value)
	if _, repeated := w.Get(k); repeated || !ok {
		w.bad |= 1 << k
		return
	}
	w.Set(k, v)
}
