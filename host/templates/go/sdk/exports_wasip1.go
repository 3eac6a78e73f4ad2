package gatewright

import (
	"encoding/json"
	"errors"
	"unsafe"
)

// The functions that the gateway calls. Each gives the address of its result, which stays valid until
// the next call.

// filters are known to the gateway by their indexes.
var filters []any

// proceed is a result that is ok, with the first case of its value if it has one.
var proceed [8]uint32

//go:wasmimport [export]gatewright:filter/hooks@1.1.0 [resource-new]filter
func newFilterHandle(index uint32) uint32

// run calls a hook, whose value is nil for the first case.
func run(hook func() (words, error)) uint32 {
	returned()
	arena.reset()
	var value words
	err := guard(func() (err error) {
		value, err = hook()
		return err
	})
	releaseClaims()
	arena.reset()
	switch {
	case err != nil:
		return words{1}.error(err).address()
	case value != nil:
		return append(words{0}, value...).address()
	}
	return uint32(uintptr(unsafe.Pointer(&proceed)))
}

func exchangeOf(handle uint32) *Exchange {
	return &Exchange{Message{handle, uint32(Request)}, Message{handle, uint32(Response)}, handle}
}

func verdict(reply *Reply, err error) (words, error) {
	if reply == nil || err != nil {
		return nil, err
	}
	return words{1, statusCode(reply.Status)}.fields(reply.Headers).bytes(raw(reply.Body)), nil
}

//go:wasmexport gatewright:filter/hooks@1.1.0#[static]filter.configure
func configure(address, length uint32) uint32 {
	settings := string(view(address, length))
	returned()
	var filter any
	err := guard(func() (err error) {
		if makeFilter == nil {
			return errors.New("the plugin has no filter; call gatewright.Register in init, and not in main")
		}
		if filter, err = makeFilter(settings); err != nil {
			return err
		}
		return checkHooks(filter)
	})
	arena.reset()
	if err != nil {
		return words{1}.text(err.Error()).address()
	}
	filters = append(filters, filter)
	return words{0, newFilterHandle(uint32(len(filters) - 1))}.address()
}

//go:wasmexport gatewright:filter/hooks@1.1.0#[method]filter.interests
func interests(index uint32) uint32 {
	filter := filters[index]
	return bit(has[RequestHook](filter)) | bit(has[ResponseHook](filter))<<1 | bit(has[CompleteHook](filter))<<2
}

//go:wasmexport gatewright:filter/more-hooks@1.1.0#more-interests
func moreInterests(index uint32) uint32 {
	filter := filters[index]
	return bit(has[AttemptHook](filter)) | bit(has[MessageHook](filter))<<1 |
		bit(has[TimerHook](filter))<<2 | bit(has[ShutdownHook](filter))<<3
}

//go:wasmexport gatewright:filter/hooks@1.1.0#[method]filter.on-request
func onRequest(index, exchange uint32) uint32 {
	defer dropExchange(exchange)
	return run(func() (words, error) { return verdict(filters[index].(RequestHook).OnRequest(exchangeOf(exchange))) })
}

//go:wasmexport gatewright:filter/hooks@1.1.0#[method]filter.on-response
func onResponse(index, exchange uint32) uint32 {
	defer dropExchange(exchange)
	return run(func() (words, error) { return verdict(filters[index].(ResponseHook).OnResponse(exchangeOf(exchange))) })
}

//go:wasmexport gatewright:filter/hooks@1.1.0#[method]filter.on-body
func onBody(index, side, stream, address, length uint32) uint32 {
	defer dropStream(stream)
	state := append([]byte{}, view(address, length)...)
	return run(func() (words, error) {
		hook, ok := filters[index].(BodyHook)
		if !ok {
			return nil, errors.New("a body was to stream, but the filter has no OnBody")
		}
		return nil, hook.OnBody(Side(side), &Stream{handle: stream}, state)
	})
}

//go:wasmexport gatewright:filter/hooks@1.1.0#[method]filter.on-complete
func onComplete(index, exchange uint32) {
	defer dropExchange(exchange)
	run(func() (words, error) {
		err := guard(func() error {
			filters[index].(CompleteHook).OnComplete(exchangeOf(exchange))
			return nil
		})
		if err != nil {
			Log(Failure, "filter failed", "hook", "on-complete", "cause", err)
		}
		return nil, nil
	})
}

//go:wasmexport gatewright:filter/more-hooks@1.1.0#on-attempt
func onAttempt(index, exchange uint32) uint32 {
	defer dropExchange(exchange)
	return run(func() (words, error) { return nil, filters[index].(AttemptHook).OnAttempt(exchangeOf(exchange)) })
}

//go:wasmexport gatewright:filter/more-hooks@1.1.0#on-message
func onMessage(index, exchange, sender, isBinary, address, length uint32) uint32 {
	defer dropExchange(exchange)
	message := SocketMessage{isBinary != 0, append([]byte{}, view(address, length)...)}
	return run(func() (words, error) {
		action, err := filters[index].(MessageHook).OnMessage(exchangeOf(exchange), Side(sender), message)
		return words{action.tag, action.detail}.bytes(action.data), err
	})
}

//go:wasmexport gatewright:filter/more-hooks@1.1.0#on-timer
func onTimer(index uint32) uint32 {
	return run(func() (words, error) { return nil, filters[index].(TimerHook).OnTimer() })
}

//go:wasmexport gatewright:filter/more-hooks@1.1.0#on-shutdown
func onShutdown(index uint32) uint32 {
	return run(func() (words, error) { return nil, filters[index].(ShutdownHook).OnShutdown() })
}

//go:wasmexport gatewright:filter/more-hooks@1.1.0#settings-schema
func settingsSchema() uint32 {
	if settingsType == nil {
		return words{0, 0, 0}.address()
	}
	schema, err := json.Marshal(schemaOf(settingsType, 0))
	return words{bit(err == nil)}.bytes(raw(schema)).address()
}
