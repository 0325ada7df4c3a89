package wire

// Trust is the public keys whose signatures admit a module. With none, any module is admitted.
type Trust struct {
	Keys []string `json:"keys"`
	// Previous, if a PUT has it, makes that a conflict unless these are the keys until then.
	Previous []string `json:"previous,omitzero"`
}
