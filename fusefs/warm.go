package fusefs

// keepWarm is called once the mount is ready. Use fs.walk, fs.forget, fs.acquire,
// fs.release and fs.nodes.allFiles.
func (fs *fileSystem) keepWarm(_, _ string) (stop func()) { return func() {} }
