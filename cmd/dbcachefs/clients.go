package main

import (
	"fmt"
	"os/user"
	"strconv"
	"strings"
)

// A usersFlag collects users, by name or number. As commas end a mount option, a
// colon also separates them, and the flag may be repeated.
type usersFlag []uint32

func (f *usersFlag) Set(text string) error {
	for _, name := range strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(",: ", r) }) {
		number := name
		if found, err := user.Lookup(name); err == nil {
			number = found.Uid
		}
		uid, err := strconv.ParseUint(number, 10, 32)
		if err != nil {
			return fmt.Errorf("there is no user %q in /etc/passwd; give the user's number instead", name)
		}
		*f = append(*f, uint32(uid))
	}
	return nil
}

func (f *usersFlag) String() string { return strings.Trim(fmt.Sprint(*f), "[]") }
func (f *usersFlag) Type() string   { return "USERS" }
