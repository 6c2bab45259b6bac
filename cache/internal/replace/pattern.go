package replace

import "github.com/dbcachefs/dbcachefs/detect"

// Loops reports whether the request goes over the ground of an earlier run.
func (a *Access) Loops() bool { return a.reference.Pattern == detect.Looping }

// Scans reports whether the request belongs to a long run over new ground.
func (a *Access) Scans() bool { return a.reference.Scan }
