package gatewright

import (
	"fmt"
	"math"
)

// Level is that of a line in the gateway's log.
type Level uint32

const (
	Debug Level = iota
	Info
	Warn
	// Failure is the level "error".
	Failure
)

// Property, as a value in [Log], stands for the request's property of this name.
type Property string

// Attribute, as a value in [Log], stands for the request's attribute of this name.
type Attribute string

// Enabled tells whether the gateway keeps lines of this level.
func Enabled(level Level) bool { return telemetryIsEnabled(uint32(min(level, Failure))) != 0 }

// Log takes names and values in turns, as package slog does. Numbers and booleans stay so in the line.
func Log(level Level, message string, namesAndValues ...any) {
	var fields words
	for index := 0; index+1 < len(namesAndValues); index += 2 {
		fields = fields.text(fmt.Sprint(namesAndValues[index])).value(namesAndValues[index+1])
	}
	telemetryLog(uint32(min(level, Failure)), valid(message), fields.address(), uint32(len(namesAndValues)/2))
	returned()
}

func (w words) value(value any) words {
	wide := func(tag uint32, bits uint64) words { return append(w, tag, 0, uint32(bits), uint32(bits>>32)) }
	switch value := value.(type) {
	case int:
		return wide(1, uint64(value))
	case int64:
		return wide(1, uint64(value))
	case float64:
		return wide(2, math.Float64bits(value))
	case bool:
		return wide(3, uint64(bit(value)))
	case Property:
		return append(w, 4, 0).text(string(value))
	case Attribute:
		return append(w, 5, 0).text(string(value))
	default:
		return append(w, 0, 0).text(fmt.Sprint(value))
	}
}

// labelList takes names and values in turns.
func labelList(labels []string) (uint32, uint32) {
	var list words
	for _, text := range labels {
		list = list.text(text)
	}
	return list.address(), uint32(len(labels) / 2)
}

// Count adds to a counter. Labels are names and values in turns.
func Count(name string, by uint64, labels ...string) {
	address, count := labelList(labels)
	telemetryCount(valid(name), address, count, by)
	returned()
}

// Observe adds a value to a histogram.
func Observe(name string, value float64, labels ...string) {
	address, count := labelList(labels)
	telemetryObserve(valid(name), address, count, value)
	returned()
}
