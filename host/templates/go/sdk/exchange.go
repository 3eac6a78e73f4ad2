package gatewright

import (
	"encoding/json"
	"io"
	"strings"
	"time"
)

// Side is the request or the response.
type Side uint32

const (
	Request Side = iota
	Response
)

// Field is a header or a trailer. The gateway gives names in lower case, and values as their bytes.
type Field struct{ Name, Value string }

// Fields may hold a name several times.
type Fields []Field

// Get gives the first value of this name, or "".
func (fields Fields) Get(name string) string {
	for _, field := range fields {
		if strings.EqualFold(field.Name, name) {
			return field.Value
		}
	}
	return ""
}

// Reply is a whole response.
type Reply struct {
	Status  int
	Headers Fields
	Body    []byte
}

// Exchange is the request in flight and its response. It serves until the hook returns.
type Exchange struct {
	Request, Response Message
	handle            uint32
}

// Message is the headers and the body of one side.
type Message struct{ handle, side uint32 }

// Caller is who calls, as the filters so far have said. A subject is unique only with its issuer.
type Caller struct{ Consumer, Issuer, Subject string }

// ReserveHeader, while the filter is configured, says that this request header carries identity. The
// gateway then removes it from what clients send, on every route.
func ReserveHeader(name string) error {
	reserveHeader(valid(name), out())
	return done()
}

// Problem is an answer in application/problem+json, as the gateway's own errors are. It has no title.
func (e *Exchange) Problem(status int, detail string) *Reply {
	id, _ := e.Property("request.id")
	body, _ := json.Marshal(map[string]any{"type": "about:blank", "status": status, "request_id": id, "detail": detail})
	return &Reply{status, Fields{{"content-type", "application/problem+json"}}, body}
}

func (e *Exchange) Method() string {
	exchangeMethod(e.handle, out())
	return returned().text(0)
}

func (e *Exchange) SetMethod(method string) error {
	exchangeSetMethod(e.handle, valid(method), out())
	return done()
}

func (e *Exchange) Scheme() string {
	exchangeScheme(e.handle, out())
	return returned().text(0)
}

func (e *Exchange) Authority() string {
	exchangeAuthority(e.handle, out())
	return returned().text(0)
}

// SetAuthority sets the Host that the upstream sees.
func (e *Exchange) SetAuthority(authority string) error {
	exchangeSetAuthority(e.handle, valid(authority), out())
	return done()
}

// Path is as it will be forwarded, with its escapes. Decide access on [Exchange.NormalizedPath].
func (e *Exchange) Path() string {
	exchangePath(e.handle, out())
	return returned().text(0)
}

// NormalizedPath is the path as routes see it.
func (e *Exchange) NormalizedPath() string {
	exchangeNormalizedPath(e.handle, out())
	return returned().text(0)
}

func (e *Exchange) SetPath(path string) error {
	exchangeSetPath(e.handle, valid(path), out())
	return done()
}

// Query is what follows the question mark, if there is one.
func (e *Exchange) Query() (string, bool) {
	exchangeQuery(e.handle, out())
	return returned().optionalText(0)
}

// SetQuery removes the query if given "".
func (e *Exchange) SetQuery(query string) error {
	exchangeSetQuery(e.handle, bit(query != ""), valid(query), out())
	return done()
}

// Status is 0 until there is a response.
func (e *Exchange) Status() int {
	exchangeStatus(e.handle, out())
	if result := returned(); result.isSet(0) {
		return int(result.u16(2))
	}
	return 0
}

func (e *Exchange) SetStatus(status int) error {
	exchangeSetStatus(e.handle, statusCode(status), out())
	return done()
}

// statusCode keeps a number that is no status from wrapping around to one.
func statusCode(status int) uint32 { return uint32(min(max(status, 0), 0xffff)) }

// ClientIP is the client's address, seen through the trusted proxies.
func (e *Exchange) ClientIP() string {
	exchangeClientIP(e.handle, out())
	return returned().text(0)
}

func (e *Exchange) RouteID() string {
	exchangeRouteID(e.handle, out())
	return returned().text(0)
}

// PathParam is what {name} in the route's path matched, or "".
func (e *Exchange) PathParam(name string) string {
	exchangePathParam(e.handle, valid(name), out())
	value, _ := returned().optionalText(0)
	return value
}

// SetUpstream sends this request to another upstream that the plugin is granted.
func (e *Exchange) SetUpstream(name string) error {
	exchangeSetUpstream(e.handle, valid(name), out())
	return done()
}

// Property is a fact that only the gateway can state, such as "request.id" or "tls.client.subject".
func (e *Exchange) Property(name string) (string, bool) {
	exchangeProperty(e.handle, valid(name), out())
	return returned().optionalText(0)
}

// Elapsed is the time since the request arrived.
func (e *Exchange) Elapsed() time.Duration {
	return time.Duration(exchangeElapsed(e.handle)) * time.Microsecond
}

// Attribute is a note that the filters of one request share.
func (e *Exchange) Attribute(name string) (string, bool) {
	exchangeAttribute(e.handle, valid(name), out())
	return returned().optionalText(0)
}

// SetAttribute needs the identity grant for "subject", "consumer" and the names under them.
func (e *Exchange) SetAttribute(name, value string) error {
	exchangeSetAttribute(e.handle, valid(name), valid(value), out())
	return done()
}

func (e *Exchange) Caller() (caller Caller) {
	exchangeCaller(e.handle, out())
	result := returned()
	caller.Consumer, _ = result.optionalText(0)
	caller.Issuer, _ = result.optionalText(12)
	caller.Subject, _ = result.optionalText(24)
	return caller
}

// SetReason says why this hook is about to reply. It goes to the log, and never to the client.
func (e *Exchange) SetReason(reason string) error {
	exchangeSetReason(e.handle, valid(reason), out())
	return done()
}

// StreamReply has OnBody write the body of the reply that this hook must then return.
func (e *Exchange) StreamReply(state []byte) error {
	exchangeStreamReply(e.handle, raw(state), out())
	return done()
}

// StreamResponseToEnd is as [Message.Stream], but OnBody can read on after the client has left.
func (e *Exchange) StreamResponseToEnd(state []byte) error {
	exchangeStreamResponseToEnd(e.handle, raw(state), out())
	return done()
}

// Forward, in OnResponse, drops the response and sends the request to a granted upstream. An empty
// pathAndQuery and a nil body keep the request's, which OnRequest must then have read.
func (e *Exchange) Forward(upstream, pathAndQuery string, body []byte) error {
	exchangeForward(e.handle, valid(upstream), bit(pathAndQuery != ""), valid(pathAndQuery), bit(body != nil), raw(body), out())
	return done()
}

// EndStreamsAfter, in OnRequest, ends the request's WebSocket or other stream after this time.
func (e *Exchange) EndStreamsAfter(limit time.Duration) error {
	exchangeEndStreamsAfter(e.handle, milliseconds(limit), out())
	return done()
}

// Header is the first value of a header, or "".
func (m Message) Header(name string) string {
	exchangeHeader(m.handle, m.side, valid(name), out())
	value, _ := returned().optionalText(0)
	return value
}

func (m Message) HeaderValues(name string) []string {
	exchangeHeaderValues(m.handle, m.side, valid(name), out())
	return returned().texts(0)
}

func (m Message) Headers() Fields {
	exchangeHeaders(m.handle, m.side, out())
	return returned().fields(0)
}

// SetHeader on a response that is yet to come is applied to whichever one is sent.
func (m Message) SetHeader(name, value string) error {
	exchangeSetHeader(m.handle, m.side, valid(name), value, out())
	return done()
}

func (m Message) AddHeader(name, value string) error {
	exchangeAppendHeader(m.handle, m.side, valid(name), value, out())
	return done()
}

func (m Message) RemoveHeader(name string) error {
	exchangeRemoveHeader(m.handle, m.side, valid(name), out())
	return done()
}

// Body waits for the whole body, up to the plugin's limits.body.
func (m Message) Body() ([]byte, error) {
	exchangeBody(m.handle, m.side, out())
	return outcome(returned(), place.bytes)
}

func (m Message) SetBody(body []byte) error {
	exchangeSetBody(m.handle, m.side, raw(body), out())
	return done()
}

// Stream has OnBody run over this body as it passes, and be given state.
func (m Message) Stream(state []byte) error {
	exchangeStreamBody(m.handle, m.side, raw(state), out())
	return done()
}

// Trailers waits for the whole body.
func (m Message) Trailers() (Fields, error) {
	exchangeTrailers(m.handle, m.side, out())
	return outcome(returned(), place.fields)
}

// SetTrailers replaces all trailers when the hook proceeds.
func (m Message) SetTrailers(trailers Fields) error {
	address, count := trailers.list()
	exchangeSetTrailers(m.handle, m.side, address, count, out())
	return done()
}

// Stream is a body on its way through, as an [io.Reader] and an [io.Writer]. Both wait, so a slow
// receiver slows the sender.
type Stream struct {
	handle uint32
	unread []byte
}

func (s *Stream) Read(into []byte) (int, error) {
	for len(s.unread) == 0 {
		streamRead(s.handle, out())
		chunk, err := outcome(returned(), place.optionalBytes)
		if err != nil {
			return 0, err
		}
		if chunk == nil {
			return 0, io.EOF
		}
		s.unread = chunk
	}
	count := copy(into, s.unread)
	s.unread = s.unread[count:]
	return count, nil
}

// Write sends pieces that are within any limits.body in common use.
func (s *Stream) Write(chunk []byte) (written int, err error) {
	for written < len(chunk) {
		piece := chunk[written:min(written+(64<<10), len(chunk))]
		streamWrite(s.handle, raw(piece), out())
		if err = done(); err != nil {
			break
		}
		written += len(piece)
	}
	return written, err
}

// SetAttribute leaves a note for OnComplete.
func (s *Stream) SetAttribute(name, value string) error {
	streamSetAttribute(s.handle, valid(name), valid(value), out())
	return done()
}

// Trailers are the sender's, once Read has given io.EOF.
func (s *Stream) Trailers() (Fields, error) {
	streamTrailers(s.handle, out())
	return outcome(returned(), place.fields)
}

// SetTrailers sends these in place of the sender's.
func (s *Stream) SetTrailers(trailers Fields) error {
	address, count := trailers.list()
	streamSetTrailers(s.handle, address, count, out())
	return done()
}
