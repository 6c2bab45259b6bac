// Package size reads and writes byte counts. Every unit is a power of 1024.
package size

import (
	"fmt"
	"math/big"
	"strconv"
	"strings"
)

// prefixes are the unit letters, from 1024 up.
const prefixes = "KMGTP"

// Parse reads forms such as 4096, 512M, 512MB, "512 MiB" and 1.5g. A fraction
// of a unit is rounded down to whole bytes.
func Parse(text string) (int64, error) {
	trimmed := Trim(text)
	unit := strings.TrimLeft(trimmed, "0123456789.")
	number, isNumber := new(big.Rat).SetString(strings.TrimSuffix(trimmed, unit))
	scale, isUnit := unitBytes(strings.ToUpper(strings.TrimSpace(unit)))
	if !isNumber || !isUnit || scale == 1 && !number.IsInt() {
		return 0, fmt.Errorf("%q is not a size; write it like 4096, 8KiB, 512M or 1.5GB", text)
	}
	bytes := new(big.Int).Mul(number.Num(), big.NewInt(scale))
	if !bytes.Quo(bytes, number.Denom()).IsInt64() {
		return 0, fmt.Errorf("%q is too large; a size must be below 8192 PiB", text)
	}
	return bytes.Int64(), nil
}

// Trim drops what editors and shells put around a size.
func Trim(text string) string { return strings.TrimSpace(strings.TrimPrefix(text, "\ufeff")) }

func unitBytes(unit string) (int64, bool) {
	if unit == "" || unit == "B" {
		return 1, true
	}
	switch unit[1:] {
	case "", "B", "I", "IB":
		power := strings.IndexByte(prefixes, unit[0]) + 1
		return 1 << (10 * power), power > 0
	}
	return 0, false
}

// Format writes n for people, with at most one decimal: "512 MiB", "1.5 GiB".
func Format(n int64) string {
	value, unit := float64(n), "B"
	for _, prefix := range prefixes {
		if value < 1023.95 { // anything more would be rounded to 1024
			break
		}
		value, unit = value/1024, string(prefix)+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + " " + unit
}
