// Package display turns names and numbers into text for people.
package display

import (
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Name returns name as one line of valid UTF-8 that cannot steer a terminal.
// Backslashes are doubled, so that different names stay different.
func Name(name string) string {
	return Line(strings.ReplaceAll(name, `\`, `\\`))
}

// Line escapes control characters and invalid UTF-8 as Go does. It leaves
// backslashes alone, and so suits messages that already hold quoted names.
func Line(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, n := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && (r != utf8.RuneError || n > 1) {
			out.WriteString(text[:n])
		} else {
			quoted := strconv.QuoteToASCII(text[:n])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[n:]
	}
	return out.String()
}

// Count writes n with its thousands separated: "1,234,567".
func Count(n int64) string {
	digits := strconv.FormatInt(n, 10)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Percent writes part as a share of whole, or "-" when there is no whole.
func Percent(part, whole int64) string {
	if whole <= 0 {
		return "-"
	}
	return strconv.FormatFloat(100*float64(part)/float64(whole), 'f', 1, 64) + "%"
}

// Change writes how far a count lies from another: "38% fewer", "5% more" or "as many".
func Change(count, other float64) string {
	if other <= 0 {
		return "-"
	}
	switch percent := math.Round(100 * (count/other - 1)); {
	case percent < 0:
		return strconv.Itoa(int(-percent)) + "% fewer"
	case percent > 0:
		return Count(int64(percent)) + "% more"
	}
	return "as many"
}

// Wrap breaks a paragraph into lines of 80 columns, each with the indent and a line end.
func Wrap(paragraph, indent string) string {
	const columns = 80
	var out strings.Builder
	column := 0
	for word := range strings.SplitSeq(paragraph, " ") {
		width := utf8.RuneCountInString(word)
		switch {
		case column == 0:
			out.WriteString(indent)
			column = len(indent)
		case column+1+width > columns:
			out.WriteString("\n" + indent)
			column = len(indent)
		default:
			out.WriteByte(' ')
			column++
		}
		out.WriteString(word)
		column += width
	}
	return out.String() + "\n"
}

// Period writes a length of time in one unit: "42 s", "5 min", "3 h" or "12 days".
func Period(seconds float64) string {
	for _, unit := range []struct {
		name    string
		seconds float64
	}{{" days", 24 * 60 * 60}, {" h", 60 * 60}, {" min", 60}} {
		if seconds >= 2*unit.seconds {
			return Count(int64(math.Round(seconds/unit.seconds))) + unit.name
		}
	}
	return Count(int64(math.Ceil(seconds))) + " s"
}
