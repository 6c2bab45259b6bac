// Package keeper lets a mount outlive its daemon.
//
// The keeper is the process that the mount command starts. It serves no request. It
// starts the daemon as its child, and holds a copy of each descriptor that a successor
// will need: /dev/fuse, the backing directory with its lock, the shared memory and the
// files in use. It looks into none of them, so it works with every later daemon.
//
//	Run      the keeper            keeper.go, daemon.go, succession.go, upgrade.go
//	Link     the daemon's side     link.go
//	Upgrade  the command's side    command.go
//
// # A takeover
//
//  1. The keeper starts a daemon, and greets it with the mount's settings.
//  2. The daemon checks all that it can without the mount, and says that it is prepared.
//  3. For an upgrade, the old daemon now syncs, comes to rest and hands over. After a
//     crash it had gone before step 1, with its I/O.
//  4. The keeper sends the descriptors.
//  5. The daemon says that it serves, and later that it has answered the requests
//     that it inherited.
//
// A daemon that has handed over never serves again. If the new one fails after step 3,
// the old program is started as after a crash.
//
// The keeper itself is never upgraded. So the messages may gain fields and kinds, but
// those that exist keep their meaning.
package keeper
