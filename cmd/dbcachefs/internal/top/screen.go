package top

import (
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"
)

// Terminal control sequences and keys.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate screen, without a cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	clearLine   = "\x1b[2K"
	clearBelow  = "\x1b[J"
	controlC    = 3
	controlD    = 4
)

const keyHelp = "sort by: p pages  r reads  w writes  n name    q quit"

// A Watcher shows the files of one mount.
type Watcher struct {
	Title    string
	Interval time.Duration
	Rows     int // the most files in a printed table; 0 for all
	Columns  int // of a printed table; only a long name runs past them
	Fetch    func() (Snapshot, error)
}

// Print writes count plain tables: first the totals, then each interval's rates.
func (w Watcher) Print(out io.Writer, count int) error {
	v := view{title: w.Title, order: 'p', wholeNames: true}
	height := math.MaxInt
	if w.Rows > 0 {
		height = headerLines + min(w.Rows, math.MaxInt32)
	}
	separator := ""
	return w.repeat(count, func(next Snapshot) error {
		v.advance(next)
		_, err := fmt.Fprintln(out, separator+strings.Join(v.lines(w.Columns, height), "\n"))
		separator = "\n"
		return err
	})
}

func (w Watcher) repeat(count int, show func(Snapshot) error) error {
	for i := range count {
		if i > 0 {
			time.Sleep(w.Interval)
		}
		next, err := w.Fetch()
		if err == nil {
			err = show(next)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Interact redraws the table on the terminal until the user quits.
func (w Watcher) Interact(in, out *os.File) error {
	first, err := w.Fetch()
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGWINCH, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)
	cooked, err := term.MakeRaw(int(in.Fd()))
	if err != nil {
		return fmt.Errorf("set up the terminal: %w", err)
	}
	fmt.Fprint(out, enterScreen)
	defer func() {
		fmt.Fprint(out, leaveScreen)
		_ = term.Restore(int(in.Fd()), cooked) // fails only if the terminal is gone
	}()

	v := view{title: w.Title, now: first, order: 'p'}
	keys, ticks := readKeys(in), time.Tick(w.Interval)
	for {
		v.draw(out)
		select {
		case <-ticks:
			next, err := w.Fetch()
			if err != nil {
				return err
			}
			v.advance(next)
		case s := <-signals:
			if s != syscall.SIGWINCH {
				return nil
			}
		case key, open := <-keys:
			if !open || key == 'q' || key == controlC || key == controlD {
				return nil
			}
			if orders[key] != nil {
				v.order = key
			}
		}
	}
}

func readKeys(in io.Reader) <-chan byte {
	keys := make(chan byte)
	go func() {
		defer close(keys)
		var key [1]byte
		for {
			if _, err := io.ReadFull(in, key[:]); err != nil {
				return
			}
			keys <- key[0]
		}
	}()
	return keys
}

func (v *view) draw(out *os.File) {
	columns, height, err := term.GetSize(int(out.Fd()))
	if err != nil || columns == 0 || height == 0 { // a serial line has no size
		columns, height = 80, 24
	}
	var frame strings.Builder
	for _, line := range v.lines(columns, height-1) {
		frame.WriteString(clearLine + line + "\r\n")
	}
	fmt.Fprintf(out, "%s%s%s\x1b[%dH%s", home, &frame, clearBelow, height, keyHelp[:min(columns, len(keyHelp))])
}
