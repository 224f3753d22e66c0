package wf

// A solver finds water levels. It keeps its scratch space between calls.
type solver struct{ above []float64 }

// level returns the lowest L at which the sum of min(size, L) reaches total,
// or the largest size if even the whole of every size falls short.
//
// Sharing the total equally gives a level that is never too high. Sizes under
// it are full, so they drop out and the rest share again. Real networks settle
// in a handful of ever shorter passes, several times sooner than a sort.
func (s *solver) level(sizes []float64, total float64) float64 {
	if len(sizes) == 0 || total <= 0 {
		return 0
	}
	s.above = append(s.above[:0], sizes...)
	above := s.above
	for {
		level := total / float64(len(above))
		kept, largest := 0, 0.0
		for _, size := range above {
			if size > level {
				above[kept] = size
				kept++
				continue
			}
			total -= size
			if size > largest {
				largest = size
			}
		}
		switch kept {
		case len(above):
			return level
		case 0:
			return largest
		}
		above = above[:kept]
	}
}

// fill lowers sizes to the level at which they add up to total, and returns it.
func (s *solver) fill(sizes []float64, total float64) float64 {
	level := s.level(sizes, total)
	for i, size := range sizes {
		if size > level {
			sizes[i] = level
		}
	}
	return level
}

func sum(xs []float64) float64 {
	total := 0.0
	for _, x := range xs {
		total += x
	}
	return total
}

// A vessel holds min(size, rate x L) at the water level L.
type vessel struct{ size, rate float64 }

// holds returns what the vessels hold when they are full.
func holds(vessels []vessel) (total float64) {
	for _, v := range vessels {
		total += v.size
	}
	return total
}

// unevenLevel is [solver.level] for vessels that fill at different rates. It
// overwrites them.
func unevenLevel(vessels []vessel, total float64) float64 {
	rate, highest := 0.0, 0.0
	for _, v := range vessels {
		rate += v.rate
	}
	for rate > 0 {
		level, kept := total/rate, 0
		rate = 0
		for _, v := range vessels {
			switch {
			case v.rate == 0:
			case v.size > level*v.rate:
				vessels[kept] = v
				kept++
				rate += v.rate
			default:
				total -= v.size
				highest = max(highest, v.size/v.rate)
			}
		}
		if kept == len(vessels) {
			return max(level, highest)
		}
		vessels = vessels[:kept]
	}
	return highest
}
