package report

// Latency is how long operations have taken since the mount began.
type Latency struct {
	// Caller is from a request's arrival in the daemon until its answer is ready.
	Caller Operations `json:"caller"`
	Volume Operations `json:"volume"`
}

// Operations has a histogram for each kind.
type Operations struct {
	Read  Histogram `json:"read"`
	Write Histogram `json:"write"`
	Sync  Histogram `json:"sync"`
}

// Histogram describes the times of one kind of operation.
type Histogram struct {
	Count   int64   `json:"count"`
	Seconds float64 `json:"seconds"` // their sum
	Median  float64 `json:"p50_seconds"`
	P99     float64 `json:"p99_seconds"`
	// Buckets are for the metrics. They would make the JSON several times as long.
	Buckets []Bucket `json:"-"`
}

// Bucket counts the operations that took at most so long.
type Bucket struct {
	Seconds float64
	Count   int64
}
