package sim

import (
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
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

// beyondTargets is the frames that files hold over their targets.
func (s *scene) beyondTargets() (excess int64) {
	for _, f := range s.files {
		got := f.Stats()
		excess += max(0, got.ResidentPages-int64(got.AllocatedFrames))
	}
	return excess
}

func TestFilesKeepToTheirTargetsUnderASteadyLoad(t *testing.T) {
	for name, step := range map[string]func(s *scene, i int64){
		"hot, skewed, looping and uniform": func(s *scene, i int64) {
			s.read(0, s.random.Int64N(frames/2), 1)
			s.read(1, s.skewed(2*frames), 1)
			s.read(2, i%(2*frames), 1)
			s.read(3, s.random.Int64N(1e6), 1)
		},
		"skewed at three rates, and a scan": func(s *scene, i int64) {
			s.read(int32(i%6/3+i%6/5), s.skewed(8*frames), 1)
			s.read(3, i, 1)
		},
		"skewed, uniform and written": func(s *scene, i int64) {
			s.read(0, s.skewed(4*frames), 1)
			s.read(1, s.random.Int64N(frames), 1)
			s.write(2, s.skewed(4*frames), 1)
			s.read(2, s.skewed(4*frames), 1)
		},
	} {
		for _, prefetch := range []bool{false, true} {
			s := newScene(t, Config{Frames: frames, Prefetch: prefetch}, 1e6, 1e6, 1e6, 1e6)
			var sum, worst, looks int64
			for i := range int64(20 * frames) {
				if step(s, i); i > 10*frames && i%37 == 0 {
					excess := s.beyondTargets()
					sum, worst, looks = sum+excess, max(worst, excess), looks+1
				}
			}
			mean := 100 * float64(sum) / float64(looks*frames)
			if t.Logf("%s, prefetch=%t: %.2f%% of the frames in the mean, %.2f%% at worst", name, prefetch, mean, 100*float64(worst)/frames); mean > 1 {
				t.Errorf("%s: too many frames are beyond the targets", name)
			}
		}
	}
}

// A record claims the frames of a full pool for a file that gains nothing from them, and that
// every policy and the fallback would rob. Only the targets can move them and hold them there.
func TestTheTargetsDecideEvenWhenTheyAreWrong(t *testing.T) {
	const kept = frames * 3 / 4
	for _, name := range []string{"auto", "lru"} {
		s := newScene(t, Config{Frames: frames, Policy: name}, 1e6, 1e6)
		for range frames {
			s.read(0, s.random.Int64N(1e6), 1)
		}
		for i := range 12 * frames {
			if i%1024 == 0 {
				s.File(1).Restore(fcm.Record{Gain: 1e3, Critical: kept, Saturated: kept, Frames: kept})
			}
			if i < kept {
				s.read(1, s.random.Int64N(1e6), 1)
			} else {
				s.read(0, s.random.Int64N(frames), 1)
			}
		}
		if got := s.File(1).Stats(); got.ResidentPages < kept*99/100 || s.beyondTargets() > frames/100 {
			t.Errorf("%s: the file holds %d frames, and its target is %d", name, got.ResidentPages, got.AllocatedFrames)
		}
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
