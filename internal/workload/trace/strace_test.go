package trace

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// describe gives each request as a line of CSV, and the reader at its end.
func describe(t *testing.T, text string) (lines []string, r *Reader) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	r, err := Open(path, 4096)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for {
		q, err := r.Next()
		if errors.Is(err, io.EOF) {
			return lines, r
		} else if err != nil {
			t.Fatal(err)
		}
		op := map[bool]string{false: "read", true: "write"}[q.Write]
		lines = append(lines, fmt.Sprintf("%d,%s,%s,%d,%d", q.Stream, op, r.Names()[q.File], q.Offset, q.Length))
	}
}

func expectStrace(t *testing.T, text string, leftOut int, want ...string) {
	t.Helper()
	if got, r := describe(t, text); !slices.Equal(got, want) || r.Gaps().Total() != leftOut {
		t.Errorf("got %q and %d left out, want %q and %d, from:\n%s", got, r.Gaps().Total(), want, leftOut, text)
	}
}

const straceOfEveryKind = `7  <... pread64 resumed>""..., 8192, 0) = 8192
7  pread64(5</db/t>,  <unfinished ...>
8  pwrite64(6</db/wal>, "x\", 1, 2) = 3 <unfinished ...>\\"..., 100, 40 <unfinished ...>
9  --- SIGURG {si_signo=SIGURG, si_code=SI_USER, si_pid=8, si_uid=0} ---
8  <... pwrite64 resumed>)           = 100
7  <... pread64 resumed>"(["..., 8192, 16384) = 4096
7  preadv(5</db/t>, [{iov_base="a, b", iov_len=10}, {iov_base=""..., iov_len=20}], 2, 50) = 30
7  pwritev2(5</db/t>, [...], 1, 60, RWF_DSYNC) = 5
7  pread64(5</db/t>, 0x7ffc, 8192, 0) = -1 EIO (Input/output error)
7  pread64(4</db/empty>, "", 8192, 0) = 0
7  read(3<UNIX-STREAM:[1->2,"/run/a)"]>, "x", 1) = 1
7  write(2</dev/pts/0<char 136:0>>, "x", 1) = 1
7  pread64(9</proc/7/stat>, "x", 1, 0) = 1
7  pread64(9</dev/vdb<block 254:16>>, "x", 1, 512) = 1
7  io_submit(0x7f, 3, [{aio_data=0, aio_lio_opcode=IOCB_CMD_PREAD, aio_fildes=5</db/t>, aio_buf=0x7f, aio_nbytes=16384, aio_offset=0}, {aio_data=0, aio_lio_opcode=IOCB_CMD_PWRITE, aio_fildes=6</db/wal>, aio_buf="a\""..., aio_nbytes=512, aio_offset=1024}, ...]) = 3
8  pread64(5</db/t>,  <unfinished ...>) = ?
8  +++ killed by SIGKILL +++
9  pread64(5</db/t>,  <detached ...>
7  pread64(5</db/t>, ""..., 81`

func TestStraceCountsTheBytesThatReachedFiles(t *testing.T) {
	expectStrace(t, straceOfEveryKind, 1,
		"8,write,/db/wal,40,100", "7,read,/db/t,16384,4096", "7,read,/db/t,50,30", "7,write,/db/t,60,5",
		"7,read,/dev/vdb,512,1", "7,read,/db/t,0,16384", "7,write,/db/wal,1024,512")
}

func TestStracePrefixes(t *testing.T) {
	for prefix, pid := range map[string]int{
		"": 0, "4711  ": 4711, "[pid  4711] ": 4711, "4711<my db 2> ": 4711, "[pid  4711<postgres>] ": 4711,
		"12:00:01 ": 0, "4711 12:00:01.000123 ": 4711, "1797852000.000123 ": 0, "1797852000 ": 0, "     0.000123 ": 0,
		"4711 12:00:01 (+     0.000123) [  17] [00007f12ab34cdef] ": 4711,
	} {
		text := prefix + "pread64(5</t>,  <unfinished ...>\r\n" + prefix + `<... pread64 resumed>""..., 10, 20) = 10 <0.000012>` + "\r\n"
		expectStrace(t, text, 0, fmt.Sprintf("%d,read,/t,20,10", pid))
	}
}

func TestStraceNames(t *testing.T) {
	for shown, name := range map[string]string{
		`</a b,c)=(>`: "/a b,c)=(", `</\303\251\74\0761>`: "/é<>1", `</\"\\\n\t>`: "/\"\\\n\t", `<\x2f\xc3\xa9>`: "/é",
		`</t>(deleted)`: "/t", `</t (deleted)>`: "/t", `</strace: Process 1 attached>`: "/strace: Process 1 attached",
	} {
		expectStrace(t, "7 pread64(5"+shown+`, "", 1, 2) = 1`, 0, "7,read,"+name+",2,1")
	}
}

func TestStraceOnStandardError(t *testing.T) {
	expectStrace(t, `strace: Process 7 attached with 2 threads
pread64(5</t>, strace: Process 8 attached
 <unfinished ...>
a line of the program's own
[pid     7] <... pread64 resumed>"", 1, 2) = 1
[pid     7] pread64(5</t>, /usr/bin/strace: Process 9 attached
"", 1, 3) = 1
[pid     7] pread64(5</t>,  <unfinished ...>
[pid     8] +++ exited with 0 +++
<... pread64 resumed>"", 1, 4) = 1
`, 0, "7,read,/t,2,1", "7,read,/t,3,1", "0,read,/t,4,1")
}

func TestStraceFollowsPositions(t *testing.T) {
	expectStrace(t, strings.Join([]string{
		`7 read(5</t>, "", 10) = 10`, // opened before the trace began
		`7 lseek(5</t>, 100, SEEK_SET) = 100`,
		`8 lseek(5</t>, 0, SEEK_END) = 900`, // another process, with the same descriptor number
		`7 read(5</t>, "", 10) = 10`,
		`8 write(5</t>, "", 10) = 10`,
		`7 preadv2(5</t>, [...], 1, -1, 0) = 5`,
		`7 close(5</t>) = 0`,
		`9 openat(AT_FDCWD</>, "O_APPEND", O_RDONLY) = 5</t>`,
		`7 readv(5</t>, [...], 1) = 20`, // a thread of the same process
		`9 dup2(5</t>, 0</dev/null>) = 0</t>`,
		`9 read(0</t>, "", 10) = 10`,
		`9 openat(AT_FDCWD</>, "log", O_WRONLY|O_APPEND) = 6</log>`,
		`9 write(6</log>, "", 10) = 10`,
	}, "\n"), 2, "7,read,/t,100,10", "8,write,/t,900,10", "7,read,/t,110,5", "7,read,/t,0,20", "9,read,/t,20,10")
}

func TestStraceOfAsynchronousRequests(t *testing.T) {
	const block = `7 io_submit(0x7f, 1, [{aio_data=0, aio_rw_flags=RWF_NOWAIT, aio_lio_opcode=IOCB_CMD_%s, %saio_fildes=5</t>%s}]) = 1` + "\n"
	got, r := describe(t, fmt.Sprintf(block, "PREAD", "aio_reqprio=IOPRIO_PRIO_VALUE(IOPRIO_CLASS_BE, 4), ", ", aio_buf=0x7f, aio_nbytes=10, aio_offset=1, aio_flags=IOCB_FLAG_IOPRIO")+
		fmt.Sprintf(block, "PREAD", "aio_reqprio=3, ", ", aio_buf=0x7f, aio_nbytes=20, aio_offset=2")+
		fmt.Sprintf(block, "PREADV", "", ", aio_buf=[{iov_base=0x7f, iov_len=10}, {iov_base=0x8f, iov_len=20}], aio_offset=3")+
		fmt.Sprintf(block, "PWRITEV", "", `, aio_buf=[{iov_base="], iov_len=9"..., iov_len=40}], aio_offset=4`)+
		fmt.Sprintf(block, "PREADV", "", ", aio_buf=[{iov_base=0x7f, iov_len=10}, ...], aio_offset=5")+
		fmt.Sprintf(block, "FDSYNC", "", "")+
		"7 io_submit(0x7f, 4, [...]) = 4\n"+
		"7 io_uring_enter(6<anon_inode:[io_uring]>, 3, 0, IORING_ENTER_GETEVENTS, NULL, 0) = 3\n"+
		"7 io_uring_enter(6<anon_inode:[io_uring]>, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0) = 0\n")
	if want := []string{"7,read,/t,1,10", "7,read,/t,2,20", "7,read,/t,3,30", "7,write,/t,4,40"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if want := (Gaps{Abbreviated: 5, Ring: 3}); r.Gaps() != want {
		t.Errorf("got %+v, want %+v", r.Gaps(), want)
	}
}

func TestRecordingsKeepTheirOwnTime(t *testing.T) {
	for times, want := range map[string]float64{
		"|":                                 0,
		"7 |8 ":                             0,
		"7 12:00:01 |8 12:01:03 ":           62,
		"23:59:59.500000 |00:00:01.000000 ": 1.5,
		"1797852000 |1797852030 ":           30,
		"[pid  7] 1797852000.25 |[pid 8<db>] 1797852002.5 ":         2.25,
		"7      9.000000 |7      0.250000 |7      0.500000 ":        0.75,
		"7 12:00:01 (+     0.000123) |7 12:00:03 (+     2.000000) ": 2,
		"7 03:00:00 |7 03:00:10 |7 02:00:11 |7 02:00:21 ":           20,
	} {
		text := ""
		for prefix := range strings.SplitSeq(times, "|") {
			text += prefix + `pread64(5</t>, "", 1, 2) = 1` + "\n"
		}
		if _, r := describe(t, text); math.Abs(r.Seconds()-want) > 1e-3 {
			t.Errorf("%q spans %v s, want %v", times, r.Seconds(), want)
		}
	}
	if _, r := describe(t, "fio version 3 iolog\n35 t add\n187 t read 0 1\n2500000 t read 9 1\n"); r.Seconds() != 2.5 {
		t.Errorf("the iolog spans %v s", r.Seconds())
	}
}
