package wire

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

var namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,62}$`)

// CheckName refuses what can't be the name of a module or pool.
func CheckName(kind, name string) error {
	if !namePattern.MatchString(name) {
		return Errorf(Invalid, "%.80q can't name a %s: use 1 to 63 of a-z, 0-9, - and _, starting with a letter or digit", name, kind)
	}
	return nil
}

// CheckLabel refuses what can't be a name that is free text.
func CheckLabel(kind, name string) error {
	if name == "" || len(name) > maxChannelSize || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return Errorf(Invalid, "%.140q can't name %s: use 1 to %d bytes of text, without control characters", name, kind, maxChannelSize)
	}
	return nil
}

const maxSkills = 256

// CheckSkills refuses what can't be the skills of an agent or a pool.
func CheckSkills(skills []string) (err error) {
	if len(skills) > maxSkills {
		return Errorf(TooLarge, "there are %d skills; the limit is %d", len(skills), maxSkills)
	}
	for i := 0; i < len(skills) && err == nil; i++ {
		err = CheckLabel("a skill", skills[i])
	}
	return err
}
