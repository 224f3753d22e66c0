package render

import (
	"math"
	"strconv"
	"strings"
)

// Number formats x with the given count of decimals, and commas between thousands.
func Number(x float64, decimals int) string {
	digits := strconv.FormatFloat(math.Abs(x), 'f', decimals, 64)
	whole := len(digits) - len(strings.TrimLeft(digits, "0123456789"))
	for i := whole - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	if x < 0 && strings.Trim(digits, "0.") != "" {
		return "-" + digits
	}
	return digits
}

// Percent formats a fraction as a percentage with the given count of decimals.
func Percent(fraction float64, decimals int) string {
	return Number(100*fraction, decimals) + "%"
}
