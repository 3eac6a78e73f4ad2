package gatewright

// Kind says why a call failed. Returned from a hook, also wrapped, it picks the status.
// Test for one with errors.Is(err, gatewright.ErrDenied).
type Kind uint8

const (
	// ErrInvalid is for a malformed argument, such as a header value with a line break.
	ErrInvalid Kind = iota
	// ErrDenied is for what gateway.toml does not grant to the plugin.
	ErrDenied
	// ErrTooLarge is for a size limit or a quota. It gives 413, or 502 for a response.
	ErrTooLarge
	// ErrUnavailable is for a service that could not be reached. It gives 503.
	ErrUnavailable
	// ErrTimedOut is for a call that may still have taken effect. It gives 504.
	ErrTimedOut
	// ErrOther is for any other cause.
	ErrOther
)

func (k Kind) Error() string {
	return [...]string{"invalid", "denied", "too large", "unavailable", "timed out", "failed"}[min(k, ErrOther)]
}

// Error is a failed call to the gateway. Its text is for the log, and not for clients.
type Error struct {
	Kind Kind
	Text string
}

func (e *Error) Error() string { return e.Text }
func (e *Error) Unwrap() error { return e.Kind }

// TokenError says that a token is not acceptable. Its text is safe to show to the client.
type TokenError string

func (e TokenError) Error() string { return string(e) }
