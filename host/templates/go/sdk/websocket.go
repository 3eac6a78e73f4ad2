package gatewright

// SocketMessage is a whole WebSocket message.
type SocketMessage struct {
	IsBinary bool
	Data     []byte
}

// Action is what becomes of a message. Its zero value is [Pass].
type Action struct {
	tag uint32
	// A close's status, or whether a replacement is binary.
	detail uint32
	data   string
}

// Pass lets the message through.
func Pass() Action { return Action{} }

// Replace sends another in its place.
func Replace(message SocketMessage) Action {
	if message.IsBinary {
		return Action{1, 1, string(message.Data)}
	}
	return Action{1, 0, valid(string(message.Data))}
}

// Drop sends nothing.
func Drop() Action { return Action{tag: 2} }

// Close ends the socket on both sides.
func Close(status int, reason string) Action { return Action{3, statusCode(status), valid(reason)} }
