package device

import (
	"math/rand/v2"
	"testing"
	"time"
)

const (
	pageSize           = 8 << 10
	ssdTime, cloudTime = 80 * time.Microsecond, 700 * time.Microsecond
	settled            = 8 * memory
)

var busy = Load{Stretch: 1 / leastIdle}

func observe(m *Meter, reads int, took func(i int) time.Duration) {
	for i := range reads {
		m.Observe(took(i), pageSize)
	}
}

func steady(took time.Duration) func(int) time.Duration {
	return func(int) time.Duration { return took }
}

// delayed lets two reads in three wait for a processor.
func delayed(took time.Duration) func(int) time.Duration {
	random := rand.New(rand.NewPCG(1, 2))
	return func(i int) time.Duration {
		return took + time.Duration(min(i%3, 1)*random.IntN(int(2*time.Millisecond)))
	}
}

// throttled answers at once, but for a few reads that wait for the next allowance.
func throttled(i int) time.Duration {
	if i%40 == 0 {
		return 100 * time.Millisecond
	}
	return ssdTime
}

func expect(t *testing.T, what string, m *Meter, scarce bool, least, most time.Duration) {
	t.Helper()
	if took := m.TimeFor(pageSize); m.Scarce != scarce || took < least || took > most {
		t.Errorf("%s: a page takes %v, want %v to %v; scarce is %v", what, took, least, most, m.Scarce)
	}
}

func TestTheWaitForAProcessorIsNotTheDevices(t *testing.T) {
	for took, scarce := range map[time.Duration]bool{ssdTime: false, cloudTime: true} {
		m := Meter{Load: busy}
		observe(&m, settled, delayed(took))
		expect(t, "a busy machine", &m, scarce, took*3/4, took*5/4)
	}
}

func TestRunsAreCheapOnAnyDeviceButMemory(t *testing.T) {
	for took, cheap := range map[time.Duration]bool{3 * time.Microsecond: false, ssdTime: true, cloudTime: true} {
		var m Meter
		if observe(&m, settled, steady(took)); m.RunsAreCheap() != cheap {
			t.Errorf("with reads of %v, runs are cheap: %v", took, !cheap)
		}
	}
}

func TestAStoppedProcessIsNoSlowDevice(t *testing.T) {
	var m Meter
	observe(&m, settled, steady(ssdTime))
	observe(&m, 8, steady(10*time.Second))
	expect(t, "after the stop", &m, false, ssdTime-1, ssdTime+1)
}

func TestAThrottledVolumeIsSlowOnAnyMachine(t *testing.T) {
	for _, load := range []Load{{}, busy} {
		m := Meter{Load: load}
		observe(&m, settled, throttled)
		expect(t, "under the throttle", &m, true, 2*time.Millisecond, 3*time.Millisecond)
		observe(&m, settled, steady(ssdTime))
		expect(t, "after it", &m, false, ssdTime*3/4, ssdTime*5/4)
	}
}
