// Package display turns names and numbers into text for people.
package display

import (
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
