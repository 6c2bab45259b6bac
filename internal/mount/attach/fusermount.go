package attach

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

// helperPath finds the setuid program that mounts for ordinary users.
func helperPath() (string, error) {
	name := "fusermount3"
	if os.Getenv("PATH") == "" { // mount(8) clears it for its helpers
		name = "/bin/" + name
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return "", errors.New("fusermount3 is not on PATH; install the fuse3 package, or run as root")
	}
	return path, nil
}

// runHelper runs fusermount3, which sends the descriptor of a new mount to socket.
func runHelper(socket *os.File, args ...string) error {
	path, err := helperPath()
	if err != nil {
		return err
	}
	cmd := exec.Command(path, args...)
	cmd.Env = []string{"LC_ALL=C", "_FUSE_COMMFD=3"}
	cmd.ExtraFiles = []*os.File{socket}
	output, err := cmd.CombinedOutput()
	if err != nil && len(output) > 0 {
		return errors.New(strings.ReplaceAll(strings.TrimSpace(string(output)), "\n", "; "))
	}
	return err
}

func attachWithHelper(source, mountpoint string, s settings) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("socket for fusermount3: %w", err)
	}
	defer unix.Close(pair[0])
	name := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(source)
	options := append(s.words(), fixedOptions, "subtype="+subtype, "fsname="+name)
	theirs := os.NewFile(uintptr(pair[1]), "fusermount3")
	err = runHelper(theirs, "-o", strings.Join(options, ","), "--", mountpoint)
	_ = theirs.Close()
	if err != nil {
		return -1, err
	}
	return receiveDescriptor(pair[0])
}

func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return -1, fmt.Errorf("receive from fusermount3: %w", err)
	}
	if messages, err := unix.ParseSocketControlMessage(control[:n]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, errors.New("fusermount3 sent no descriptor; reinstall the fuse3 package")
}

func detachWithHelper(mountpoint string, lazily bool) error {
	mode := "-u"
	if lazily {
		mode = "-uz"
	}
	err := runHelper(nil, mode, "--", mountpoint)
	// The helper's exit status is 1 for every failure.
	if err != nil && strings.HasSuffix(err.Error(), "Device or resource busy") {
		return fmt.Errorf("unmount %s: %w", mountpoint, unix.EBUSY)
	}
	return err
}
