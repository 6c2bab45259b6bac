package sim

import (
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/workload/experiment"
	"github.com/dbcachefs/dbcachefs/policy"
)

var allocators = []string{"auto", "global", "mgr"}

func TestFramesFollowTheSkewedFile(t *testing.T) {
	misses := map[[2]string]int64{}
	for _, policy := range []string{"auto", "lru"} {
		for _, allocator := range allocators {
			s := newScene(t, Config{Frames: frames, Policy: policy, Allocator: allocator}, 1e6, 1e6)
			for skewed := range int32(2) {
				for range 10 * frames {
					s.read(skewed, s.skewed(4*frames), 1)
					s.read(1-skewed, s.random.Int64N(1e6), 1)
				}
				if got := s.File(skewed).Stats(); allocator != "global" && min(got.ResidentPages, int64(got.AllocatedFrames)) < frames*3/4 {
					t.Errorf("%s, %s: skewed file %d holds %d frames and is given %d", policy, allocator, skewed, got.ResidentPages, got.AllocatedFrames)
				}
				if g, other := s.File(skewed).Stats().FCM.G, s.File(1-skewed).Stats().FCM.G; g <= other {
					t.Errorf("%s, %s: skewed file %d has a gain of %g, and the other of %g", policy, allocator, skewed, g, other)
				}
			}
			misses[[2]string{policy, allocator}] = s.Result().ReadMisses
		}
		if misses[[2]string{policy, "auto"}] > misses[[2]string{policy, "global"}] {
			t.Errorf("allocation loses to one shared pool: %v", misses)
		}
	}
}

// rotate gives four files a hot set, a skewed load, a loop and uniform reads. In
// each round the roles move on by one file.
func (s *scene) rotate(round int32, steps int64) {
	for i := range steps {
		s.read(round%4, s.random.Int64N(frames/2), 1)
		s.read((round+1)%4, s.skewed(2*frames), 1)
		s.read((round+2)%4, i%(2*frames), 1)
		s.read((round+3)%4, s.random.Int64N(1e6), 1)
	}
}

func TestTheRecordsSetTheTargetsAndResidenceFollows(t *testing.T) {
	s := newScene(t, Config{Frames: frames}, 1e6, 1e6, 1e6, 1e6)
	for round := range int32(4) {
		s.rotate(round, 8*frames)
		var records []fcm.Record
		var targets []int
		for file := range int32(4) {
			got := s.File(file).Stats()
			records = append(records, fcm.Record{Gain: got.FCM.G, Critical: got.FCM.C, Saturated: got.FCM.S})
			targets = append(targets, got.AllocatedFrames)
			if off := got.ResidentPages - int64(got.AllocatedFrames); max(off, -off) > frames/10 {
				t.Errorf("round %d: file %d holds %d frames, and its target is %d", round, file, got.ResidentPages, got.AllocatedFrames)
			}
		}
		want := fcm.Targets(nil, records, frames)
		if !slices.EqualFunc(targets, want, func(got, want int) bool { return got == max(1, want) }) || targets[round] < frames*4/10 {
			t.Errorf("round %d: the targets are %v, and the records %+v give %v", round, targets, records, want)
		}
	}
}

func TestFrozenFeedbackMissesMore(t *testing.T) {
	const steps = 8 * frames
	misses := func(freezeAfter int64) int64 {
		s := newScene(t, Config{Frames: frames, Trial: experiment.Trial{FreezeAfter: freezeAfter}}, 1e6, 1e6, 1e6, 1e6)
		for round := range int32(4) {
			s.rotate(round, steps)
		}
		return s.Result().ReadMisses
	}
	live, frozen := misses(0), misses(4*steps) // after the first round
	if t.Logf("%d misses, and %d with the feedback frozen", live, frozen); frozen < live*110/100 {
		t.Error("the feedback saves too little")
	}
}

func TestARestoredRecordHoldsFramesUntilItIsOutOfDate(t *testing.T) {
	const hot = frames / 2
	held := func(record fcm.Record, idle int) int64 {
		s := newScene(t, Config{Frames: frames}, hot, 1e6)
		s.File(0).Restore(record)
		s.scan(0, 0, hot, 1)
		for range idle {
			s.read(1, s.random.Int64N(frames), 1)
		}
		return s.held(0)
	}
	record := fcm.Record{Gain: 10, Critical: hot, Saturated: hot, Frames: hot}
	with, without, later := held(record, 5*frames/4), held(fcm.Record{}, 5*frames/4), held(record, 20*frames)
	if with < hot*9/10 || without > with*9/10 || later > hot/10 {
		t.Errorf("the file keeps %d pages with its record, %d without, and %d after a long time idle", with, without, later)
	}
}

// wrappedAuto is auto as a policy from outside would offer it.
type wrappedAuto struct{ policy.Estimator }

func (w wrappedAuto) Passing(s policy.Slot) bool {
	return w.Estimator.(policy.ScanResistant).Passing(s)
}
func (w wrappedAuto) LoopOrder() string { return w.Estimator.(policy.LoopAware).LoopOrder() }

func init() {
	auto, _ := policy.Lookup("auto")
	policy.Register("wrapped", func(t *policy.Table) policy.Policy { return wrappedAuto{auto(t).(policy.Estimator)} })
}

func TestARegisteredPolicyIsTreatedLikeAuto(t *testing.T) {
	run := func(name string) Result {
		s := newScene(t, Config{Frames: frames, Policy: name, Prefetch: true}, 1e6, 1e6, 1e6, 1e6)
		if s.rotate(0, 6*frames); s.File(2).Stats().Policy != "mru" {
			t.Errorf("%s: a loop is under %s", name, s.File(2).Stats().Policy)
		}
		return s.Result()
	}
	if auto, wrapped := run("auto"), run("wrapped"); !slices.Equal(auto.Files, wrapped.Files) {
		t.Errorf("%+v under auto, and %+v under another name", auto.Files, wrapped.Files)
	}
}

func TestAStarvedLowPriorityDoesNotCauseAFallback(t *testing.T) {
	const loop = 2 * frames
	s := newScene(t, Config{Frames: frames}, loop, frames/8)
	s.check(s.File(1).SetHints(hint.File{Priority: hint.Low}))
	for i := range int64(10 * loop) {
		s.read(0, i%loop, 1)
		s.read(1, s.random.Int64N(frames/8), 1)
	}
	if got := s.File(0).Counters(); got.Hits < got.Misses*2/3 {
		t.Errorf("the loop has %d hits and %d misses", got.Hits, got.Misses)
	}
}
