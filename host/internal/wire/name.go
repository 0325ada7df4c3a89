package wire

import "regexp"

var namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,62}$`)

// CheckName refuses what can't be the name of a module or pool.
func CheckName(kind, name string) error {
	if !namePattern.MatchString(name) {
		return Errorf(Invalid, "%.80q can't name a %s: use 1 to 63 of a-z, 0-9, - and _, starting with a letter or digit", name, kind)
	}
	return nil
}
