//go:build !invariants

package cache

func (b *buffers) check(*inode) {}
