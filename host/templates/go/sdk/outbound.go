package gatewright

import (
	"cmp"
	"math"
	"time"
)

// Call is a request to one of the upstreams that the plugin is granted. It goes through that
// upstream's balancer and timeouts.
type Call struct {
	Upstream string
	// Method is GET if it is empty.
	Method string
	// PathAndQuery is "/" if it is empty.
	PathAndQuery string
	Headers      Fields
	Body         []byte
	// Timeout is the upstream's if it is zero.
	Timeout time.Duration
}

// Answer is what came of one of several calls.
type Answer struct {
	Reply *Reply
	Err   error
}

func (c Call) line() (method, path string, hasTimeout, timeout uint32) {
	timeout = uint32(min(milliseconds(c.Timeout), math.MaxUint32))
	return valid(cmp.Or(c.Method, "GET")), valid(cmp.Or(c.PathAndQuery, "/")), bit(timeout > 0), timeout
}

// Send waits for the whole answer.
func Send(call Call) (*Reply, error) {
	method, path, hasTimeout, timeout := call.line()
	headers, count := call.Headers.list()
	outboundSend(valid(call.Upstream), method, path, headers, count, raw(call.Body), hasTimeout, timeout, out())
	return outcome(returned(), place.reply)
}

// SendAll makes up to 16 calls at once, and gives their answers in order. On an error, none was made.
func SendAll(calls ...Call) ([]Answer, error) {
	var list words
	for _, call := range calls {
		method, path, hasTimeout, timeout := call.line()
		list = list.text(call.Upstream).bytes(method).bytes(path).fields(call.Headers).bytes(raw(call.Body))
		list = append(list, hasTimeout, timeout)
	}
	outboundSendAll(list.address(), uint32(len(calls)), out())
	return outcome(returned(), func(result place, offset uint32) []Answer {
		return listAt(result, offset, 24, func(item place) Answer {
			reply, err := outcome(item, place.reply)
			return Answer{reply, err}
		})
	})
}

// RequireUpstream, while the filter is configured, fails unless the upstream exists and is granted.
func RequireUpstream(name string) error {
	outboundRequire(valid(name), out())
	return done()
}
