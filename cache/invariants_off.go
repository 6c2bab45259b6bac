//go:build !invariants

package cache

func (p *Pool) checkFileLocked(*File) {}
