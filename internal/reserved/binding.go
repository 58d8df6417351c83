package reserved

// A Binding ties a session to a device. Package dbsc decides what its fields look like, using
// only letters, digits and "-_.". They hold no secret, because release 1 shows them in whoami.
type Binding struct {
	// Key is the device's public key. It is empty unless the session is bound.
	Key string

	// Spent lists the challenges that the device has answered lately.
	Spent string
}

// BindingIn returns a stored session's binding.
func BindingIn(extra string) Binding {
	f, _ := parseFields(memberText(extra))
	return Binding{Key: f.deviceKey, Spent: f.spent}
}

// Into returns a stored session's Extra with this binding, and with all else as it was.
func (b Binding) Into(extra string) string {
	f := fieldsOrUsual(extra)
	f.deviceKey = b.Key
	f.spent = b.Spent
	return f.into(extra)
}

// HasKey reports whether a stored session is bound to a device.
func HasKey(extra string) bool {
	return extra != "" && BindingIn(extra).Key != ""
}
