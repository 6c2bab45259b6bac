package cache

// gate keeps truncation and fallocate apart from fixes and I/O. It is a
// readers-writer lock, which requests share by entering and which closing makes exclusive.
type gate struct {
	inside  int
	closers int // waiting to close the gate, or holding it closed
	closed  bool
}

// enterLocked drops the mutex while it waits for the gate to open.
func (f *File) enterLocked(r *Request) {
	for f.closers > 0 {
		r.willWait()
		f.changed.Wait()
	}
	f.inside++
}

// enterFirstLocked passes those who wait to close the gate. Write-back must: a request
// inside the gate may be waiting for the frames that it will free.
// It may drop the mutex meanwhile.
func (f *File) enterFirstLocked() {
	for f.closed {
		f.changed.Wait()
	}
	f.inside++
}

func (f *File) leaveLocked() {
	if f.inside--; f.inside == 0 && f.closers > 0 {
		f.changed.Broadcast()
	}
}

// closeGateLocked drops the mutex while it waits for those inside to leave.
func (f *File) closeGateLocked() {
	f.closers++
	f.pool.readAhead.turn.Broadcast()
	for f.inside > 0 || f.closed {
		f.changed.Wait()
	}
	f.closed = true
	f.publishLocked()
}

func (f *File) openGateLocked() {
	f.closed = false
	f.publishLocked()
	f.closers--
	f.changed.Broadcast()
	f.pool.checkFileLocked(f)
}
