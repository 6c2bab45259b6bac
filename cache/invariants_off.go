//go:build !invariants

package cache

func (p *Pool) checkFile(*File) {}
