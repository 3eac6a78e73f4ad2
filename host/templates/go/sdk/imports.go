package gatewright

import "unsafe"

// The functions of wit/filter.wit, with their parameters flattened. A result goes to out.

//go:wasmimport gatewright:filter/http@1.1.0 reserve-header
func reserveHeader(name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [resource-drop]exchange
func dropExchange(self uint32)

//go:wasmimport gatewright:filter/http@1.1.0 [resource-drop]body-stream
func dropStream(self uint32)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.method
func exchangeMethod(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-method
func exchangeSetMethod(self uint32, method string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.scheme
func exchangeScheme(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.authority
func exchangeAuthority(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-authority
func exchangeSetAuthority(self uint32, authority string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.path
func exchangePath(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.normalized-path
func exchangeNormalizedPath(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-path
func exchangeSetPath(self uint32, path string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.query
func exchangeQuery(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-query
func exchangeSetQuery(self uint32, hasQuery uint32, query string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.status
func exchangeStatus(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-status
func exchangeSetStatus(self uint32, status uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.header
func exchangeHeader(self uint32, side uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.header-values
func exchangeHeaderValues(self uint32, side uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.headers
func exchangeHeaders(self uint32, side uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-header
func exchangeSetHeader(self uint32, side uint32, name, value string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.append-header
func exchangeAppendHeader(self uint32, side uint32, name, value string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.remove-header
func exchangeRemoveHeader(self uint32, side uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.body
func exchangeBody(self uint32, side uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-body
func exchangeSetBody(self uint32, side uint32, body string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.stream-body
func exchangeStreamBody(self uint32, side uint32, state string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.client-ip
func exchangeClientIP(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.route-id
func exchangeRouteID(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.path-param
func exchangePathParam(self uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-upstream
func exchangeSetUpstream(self uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.property
func exchangeProperty(self uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.elapsed
func exchangeElapsed(self uint32) uint64

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.attribute
func exchangeAttribute(self uint32, name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-attribute
func exchangeSetAttribute(self uint32, name, value string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.caller
func exchangeCaller(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-reason
func exchangeSetReason(self uint32, reason string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.stream-reply
func exchangeStreamReply(self uint32, state string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.stream-response-to-end
func exchangeStreamResponseToEnd(self uint32, state string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.trailers
func exchangeTrailers(self uint32, side uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.set-trailers
func exchangeSetTrailers(self uint32, side, fields, count uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.forward
func exchangeForward(self uint32, upstream string, hasPath uint32, path string, hasBody uint32, body string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]exchange.end-streams-after
func exchangeEndStreamsAfter(self uint32, ms uint64, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]body-stream.read
func streamRead(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]body-stream.write
func streamWrite(self uint32, chunk string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]body-stream.set-attribute
func streamSetAttribute(self uint32, name, value string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]body-stream.trailers
func streamTrailers(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/http@1.1.0 [method]body-stream.set-trailers
func streamSetTrailers(self uint32, fields, count uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/outbound@1.1.0 send
func outboundSend(upstream, method, path string, fields, count uint32, body string, hasTimeout, ms uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/outbound@1.1.0 send-all
func outboundSendAll(calls, count uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/outbound@1.1.0 require-upstream
func outboundRequire(name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/store@1.1.0 get
func storeGet(store, key string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/store@1.1.0 set
func storeSet(store, key, value string, hasTTL uint32, ms uint64, out unsafe.Pointer)

//go:wasmimport gatewright:filter/store@1.1.0 delete
func storeDelete(store, key string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/store@1.1.0 increment
func storeIncrement(store, key string, by int64, hasTTL uint32, ms uint64, out unsafe.Pointer)

//go:wasmimport gatewright:filter/store@1.1.0 swap
func storeSwap(store, key string, hasOld uint32, old, value string, hasTTL uint32, ms uint64, out unsafe.Pointer)

//go:wasmimport gatewright:filter/store@1.1.0 keys
func storeKeys(store, prefix string, hasAfter uint32, after string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/limiter@1.1.0 take
func limiterTake(key string, perSecond float64, capacity, cost uint64, out unsafe.Pointer)

//go:wasmimport gatewright:filter/limiter@1.1.0 charge
func limiterCharge(key string, perSecond float64, capacity, cost uint64, out unsafe.Pointer)

//go:wasmimport gatewright:filter/limiter@1.1.0 lease
func limiterLease(key string, most uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 [resource-drop]claims
func dropClaims(self uint32)

//go:wasmimport gatewright:filter/jwt@1.1.0 [method]claims.text
func claimsText(self uint32, pointer string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 [method]claims.texts
func claimsTexts(self uint32, pointer string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 [method]claims.json
func claimsJSON(self uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 [method]claims.json-at
func claimsJSONAt(self uint32, pointer string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 verify
func jwtVerify(issuer, token string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 introspect
func jwtIntrospect(issuer, token string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 caller-claims
func jwtCallerClaims(out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 require-issuer
func jwtRequireIssuer(name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/jwt@1.1.0 require-introspection
func jwtRequireIntrospection(issuer string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/telemetry@1.1.0 log-values
func telemetryLog(level uint32, message string, fields, count uint32)

//go:wasmimport gatewright:filter/telemetry@1.1.0 count
func telemetryCount(name string, labels, count uint32, by uint64)

//go:wasmimport gatewright:filter/telemetry@1.1.0 observe
func telemetryObserve(name string, labels, count uint32, value float64)

//go:wasmimport gatewright:filter/telemetry@1.1.0 is-enabled
func telemetryIsEnabled(level uint32) uint32

//go:wasmimport gatewright:filter/timer@1.1.0 every
func timerEvery(ms uint64, isRequired uint32, out unsafe.Pointer)

//go:wasmimport gatewright:filter/files@1.1.0 size
func filesSize(name string, out unsafe.Pointer)

//go:wasmimport gatewright:filter/files@1.1.0 read
func filesRead(name string, offset uint64, length uint32, out unsafe.Pointer)
