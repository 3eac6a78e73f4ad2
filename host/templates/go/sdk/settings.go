package gatewright

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

var durationType = reflect.TypeFor[time.Duration]()

// SettingError refuses a setting. `gatewright check` shows it at that key in gateway.toml.
func SettingError(key, message string) error { return errors.New(key + ": " + message) }

type setting struct {
	reflect.StructField
	key        string
	isRequired bool
}

func settingsOf(kind reflect.Type) (all []setting) {
	for _, field := range reflect.VisibleFields(kind) {
		if field.IsExported() && !field.Anonymous {
			key, option, _ := strings.Cut(field.Tag.Get("setting"), ",")
			all = append(all, setting{field, cmp.Or(key, kebabCase(field.Name)), option == "required"})
		}
	}
	return all
}

// kebabCase makes max-age of MaxAge, and api-url of APIUrl.
func kebabCase(name string) string {
	var key strings.Builder
	letters := []rune(name)
	for index, letter := range letters {
		if index > 0 && unicode.IsUpper(letter) {
			endsCapitals := index+2 < len(letters) && unicode.IsLower(letters[index+1])
			if !unicode.IsUpper(letters[index-1]) || endsCapitals {
				key.WriteByte('-')
			}
		}
		key.WriteRune(unicode.ToLower(letter))
	}
	return key.String()
}

func decodeSettings(text string, into reflect.Value) error {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return err
	}
	return decode(value, into, "")
}

// decode lets a string stand for a number or a boolean, since that is how "${LIMIT}" arrives, and one
// value for a list.
func decode(value any, into reflect.Value, key string) error {
	table, isTable := value.(map[string]any)
	switch into.Kind() {
	case reflect.Interface:
		into.Set(reflect.ValueOf(value))
	case reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		return decode(value, into.Elem(), key)
	case reflect.Slice:
		items, isList := value.([]any)
		if !isList {
			items = []any{value}
		}
		into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
		for index, item := range items {
			if err := decode(item, into.Index(index), key); err != nil {
				return err
			}
		}
	case reflect.Map, reflect.Struct:
		if !isTable {
			return SettingError(key, "must be a table")
		}
		if into.Kind() == reflect.Struct {
			return decodeStruct(table, into, key)
		}
		into.Set(reflect.MakeMap(into.Type()))
		for name, item := range table {
			decoded := reflect.New(into.Type().Elem()).Elem()
			if err := decode(item, decoded, key+"."+name); err != nil {
				return err
			}
			into.SetMapIndex(reflect.ValueOf(name).Convert(into.Type().Key()), decoded)
		}
	default:
		if expected := decodeScalar(value, into); expected != "" {
			return SettingError(key, "must be "+expected)
		}
	}
	return nil
}

func decodeStruct(table map[string]any, into reflect.Value, outer string) error {
	path := func(key string) string { return strings.TrimPrefix(outer+"."+key, ".") }
	all := settingsOf(into.Type())
	var keys []string
	for _, setting := range all {
		keys = append(keys, setting.key)
	}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		if !slices.Contains(keys, key) {
			return SettingError(path(key), "is unknown; this filter takes "+cmp.Or(strings.Join(keys, ", "), "no settings"))
		}
	}
	for _, setting := range all {
		value, isGiven := table[setting.key]
		if !isGiven {
			value, isGiven = setting.Tag.Lookup("default")
		}
		if isGiven {
			if err := decode(value, into.FieldByIndex(setting.Index), path(setting.key)); err != nil {
				return err
			}
		} else if setting.isRequired {
			return SettingError(path(setting.key), "is required; add it")
		}
	}
	return nil
}

// decodeScalar gives what it expected, if the value is something else.
func decodeScalar(value any, into reflect.Value) (expected string) {
	text, isText := value.(string)
	if !isText {
		text = fmt.Sprint(value)
	}
	unless := func(isFit bool, expected string) string {
		if isFit {
			return ""
		}
		return expected
	}
	switch {
	case into.Type() == durationType:
		duration, err := time.ParseDuration(text)
		into.SetInt(int64(duration))
		return unless(err == nil, `a duration, such as "5s"`)
	case into.Kind() == reflect.String:
		into.SetString(text)
		return unless(isText, "a string")
	case into.Kind() == reflect.Bool:
		into.SetBool(text == "true")
		return unless(text == "true" || text == "false", "true or false")
	case into.CanInt():
		number, err := strconv.ParseInt(text, 10, into.Type().Bits())
		into.SetInt(number)
		return unless(err == nil, "a number without a fraction")
	case into.CanUint():
		number, err := strconv.ParseUint(text, 10, into.Type().Bits())
		into.SetUint(number)
		return unless(err == nil, "a number from 0, without a fraction")
	case into.CanFloat():
		number, err := strconv.ParseFloat(text, into.Type().Bits())
		into.SetFloat(number)
		return unless(err == nil, "a number")
	}
	return "of a type that settings can have, and not " + into.Type().String()
}

// schemaOf gives a JSON Schema. The depth ends a type that holds itself.
func schemaOf(kind reflect.Type, depth int) map[string]any {
	switch zero := reflect.Zero(kind); {
	case depth > 8:
	case kind == durationType || kind.Kind() == reflect.String:
		return map[string]any{"type": "string"}
	case kind.Kind() == reflect.Bool:
		return map[string]any{"type": "boolean"}
	case zero.CanInt() || zero.CanUint():
		return map[string]any{"type": "integer"}
	case zero.CanFloat():
		return map[string]any{"type": "number"}
	case kind.Kind() == reflect.Pointer:
		return schemaOf(kind.Elem(), depth+1)
	case kind.Kind() == reflect.Slice:
		return map[string]any{"type": "array", "items": schemaOf(kind.Elem(), depth+1)}
	case kind.Kind() == reflect.Map:
		return map[string]any{"type": "object", "additionalProperties": schemaOf(kind.Elem(), depth+1)}
	case kind.Kind() == reflect.Struct:
		properties, required := map[string]any{}, []string{}
		for _, setting := range settingsOf(kind) {
			schema := schemaOf(setting.Type, depth+1)
			if doc := setting.Tag.Get("doc"); doc != "" {
				schema["description"] = doc
			}
			properties[setting.key] = schema
			if setting.isRequired {
				required = append(required, setting.key)
			}
		}
		return map[string]any{"type": "object", "properties": properties, "required": required}
	}
	return map[string]any{}
}
