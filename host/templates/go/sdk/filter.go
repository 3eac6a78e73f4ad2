// Package gatewright is the SDK for filters of the Gatewright API gateway.
//
// A plugin calls [Register] from an init function. Its filter has one or more of the methods of
// [RequestHook], [ResponseHook], [BodyHook], [CompleteHook], [AttemptHook], [MessageHook],
// [TimerHook] and [ShutdownHook].
//
// The gateway makes a filter in each instance that needs it, and the hooks of one request may run
// in different instances. So what belongs to a request goes into its attributes. Calls to the gateway
// block, and it serves other requests meanwhile. An error or a panic fails the request.
package gatewright

import (
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"strings"
)

// RequestHook sees each request. A reply answers the client, and nil lets the request proceed.
type RequestHook interface {
	OnRequest(exchange *Exchange) (*Reply, error)
}

// ResponseHook sees the response to each request that its filter let proceed.
type ResponseHook interface {
	OnResponse(exchange *Exchange) (*Reply, error)
}

// BodyHook runs over a whole body after [Message.Stream]. What it does not write is dropped.
type BodyHook interface {
	OnBody(side Side, body *Stream, state []byte) error
}

// CompleteHook runs once the last byte is sent or the client is gone. It cannot edit the exchange.
type CompleteHook interface {
	OnComplete(exchange *Exchange)
}

// AttemptHook runs before each attempt at an upstream, and may edit the request for that attempt.
type AttemptHook interface {
	OnAttempt(exchange *Exchange) error
}

// MessageHook sees each WebSocket message. The sender is [Request] for the client.
type MessageHook interface {
	OnMessage(exchange *Exchange, sender Side, message SocketMessage) (Action, error)
}

// TimerHook runs as [Every] asked, once in each gateway.
type TimerHook interface {
	OnTimer() error
}

// ShutdownHook runs when the gateway stops, after its last request.
type ShutdownHook interface {
	OnShutdown() error
}

var (
	makeFilter   func(settings string) (any, error)
	settingsType reflect.Type
)

// Register says how to make a filter from its keys in gateway.toml. An error refuses the
// configuration. Of the gateway, configure may use only [ReserveHeader], the Require functions,
// [Every], files and the log.
//
// S is a struct, in which the field MaxAge is the key max-age. The tag `setting:"NAME,required"` gives
// a field another key, or demands it; `default:"5s"` fills it in; `doc:"…"` is what editors show.
// Fields may be strings, numbers, booleans, durations, and slices, maps, pointers and structs of those.
func Register[S, F any](configure func(settings S) (F, error)) {
	settingsType = reflect.TypeFor[S]()
	makeFilter = func(text string) (any, error) {
		var settings S
		if err := decodeSettings(text, reflect.ValueOf(&settings).Elem()); err != nil {
			return nil, err
		}
		return configure(settings)
	}
}

// has tells whether the filter has this hook.
func has[H any](filter any) bool {
	_, ok := filter.(H)
	return ok
}

// checkHooks refuses a hook with the wrong signature, which would never run, and so guard nothing.
func checkHooks(filter any) error {
	kind := reflect.TypeOf(filter)
	if kind == nil {
		return errors.New("the function that Register was given returned no filter")
	}
	if kind.Kind() != reflect.Pointer {
		kind = reflect.PointerTo(kind)
	}
	// With any other name than a constant, the linker would keep every method of the program.
	found := func(_ reflect.Method, ok bool) bool { return ok }
	count := 0
	for _, hook := range []struct {
		name             string
		isNamed, isTyped bool
	}{
		{"Request", found(kind.MethodByName("OnRequest")), has[RequestHook](filter)},
		{"Response", found(kind.MethodByName("OnResponse")), has[ResponseHook](filter)},
		{"Body", found(kind.MethodByName("OnBody")), has[BodyHook](filter)},
		{"Complete", found(kind.MethodByName("OnComplete")), has[CompleteHook](filter)},
		{"Attempt", found(kind.MethodByName("OnAttempt")), has[AttemptHook](filter)},
		{"Message", found(kind.MethodByName("OnMessage")), has[MessageHook](filter)},
		{"Timer", found(kind.MethodByName("OnTimer")), has[TimerHook](filter)},
		{"Shutdown", found(kind.MethodByName("OnShutdown")), has[ShutdownHook](filter)},
	} {
		if hook.isNamed && !hook.isTyped {
			return fmt.Errorf("On%s does not fit gatewright.%[1]sHook; check its signature and its receiver", hook.name)
		}
		if hook.isTyped {
			count++
		}
	}
	if count == 0 {
		return errors.New("the filter has no hook; define one, such as OnRequest")
	}
	return nil
}

// guard turns a panic into an error with its stack. Left alone, it would cost the instance.
func guard(hook func() error) (err error) {
	defer func() {
		if thrown := recover(); thrown != nil {
			err = fmt.Errorf("panic: %v (at %s)", thrown, stack())
		}
	}()
	return hook()
}

// stack lists the callers that are not the runtime's or this package's.
func stack() string {
	counters := make([]uintptr, 24)
	frames := runtime.CallersFrames(counters[:runtime.Callers(0, counters)])
	var places []string
	for frame, more := frames.Next(); more; frame, more = frames.Next() {
		if owner, _, _ := strings.Cut(frame.Function, "."); owner != "runtime" && owner != "gatewright" && strings.HasSuffix(frame.File, ".go") {
			places = append(places, fmt.Sprintf("%s@%s:%d", frame.Function, frame.File, frame.Line))
		}
	}
	return strings.Join(places, ", ")
}
