package report

import "reflect"

// Directory sums up the files below a directory that the cache knows.
type Directory struct {
	Counters
	Files int   `json:"files"`
	Size  int64 `json:"size"`
}

// Add counts one more file. It goes by reflection so that it misses no new counter.
func (d *Directory) Add(c Counters, size int64) {
	d.Files++
	d.Size += size
	sum, more := reflect.ValueOf(&d.Counters).Elem(), reflect.ValueOf(c)
	for i := range sum.NumField() {
		sum.Field(i).SetInt(sum.Field(i).Int() + more.Field(i).Int())
	}
}
