package rules

import "path"

// Pattern compiles one glob. The result reports whether a rule with that glob
// would hold for a file, and is nil if the glob is not valid.
func Pattern(text string) func(file string) bool {
	g, ok := parseGlob(text)
	if !ok {
		return nil
	}
	return func(file string) bool {
		for name := file; name != "." && name != "/"; name = path.Dir(name) {
			if g.matches(name, name != file) {
				return true
			}
		}
		return false
	}
}
