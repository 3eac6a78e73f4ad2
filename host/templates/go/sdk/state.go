package gatewright

import "time"

// Store holds state that outlives a request, an instance and a hot swap. Any but the two below must
// be granted. A time to live of zero is none.
type Store string

const (
	// Own is private to the plugin.
	Own Store = "own"
	// OwnDurable is private too, and outlives a restart without Redis.
	OwnDurable Store = "own:durable"
)

// Get gives nil for a key that is absent.
func (s Store) Get(key string) ([]byte, error) {
	storeGet(valid(string(s)), valid(key), out())
	return outcome(returned(), place.optionalBytes)
}

func (s Store) Set(key string, value []byte, ttl time.Duration) error {
	storeSet(valid(string(s)), valid(key), raw(value), bit(ttl != 0), milliseconds(ttl), out())
	return done()
}

func (s Store) Delete(key string) error {
	storeDelete(valid(string(s)), valid(key), out())
	return done()
}

// Increment adds atomically, and gives the sum. The time to live counts from the key's creation.
func (s Store) Increment(key string, by int64, ttl time.Duration) (int64, error) {
	storeIncrement(valid(string(s)), valid(key), by, bit(ttl != 0), milliseconds(ttl), out())
	result := returned()
	if err := result.failure(8); err != nil {
		return 0, err
	}
	return int64(result.u64(8)), nil
}

// Swap writes only if the key still holds old, or with nil is absent. It tells whether it did.
func (s Store) Swap(key string, old, value []byte, ttl time.Duration) (bool, error) {
	storeSwap(valid(string(s)), valid(key), bit(old != nil), raw(old), raw(value), bit(ttl != 0), milliseconds(ttl), out())
	return outcome(returned(), place.isSet)
}

// Keys gives the first 1,000 keys that start with prefix and come after the key after, which may be "".
func (s Store) Keys(prefix, after string) ([]string, error) {
	storeKeys(valid(string(s)), valid(prefix), bit(after != ""), valid(after), out())
	return outcome(returned(), place.texts)
}

// Bucket is a kind of token bucket. Each key has its own, which is exact across workers and, with
// Redis, across gateways.
type Bucket struct {
	PerSecond float64
	Capacity  uint64
}

// Outcome is what came of [Bucket.Take].
type Outcome struct {
	Allowed    bool
	Remaining  uint64
	RetryAfter time.Duration
}

func (b Bucket) Take(key string, cost uint64) (Outcome, error) {
	limiterTake(valid(key), b.PerSecond, b.Capacity, cost, out())
	result := returned()
	if err := result.failure(8); err != nil {
		return Outcome{}, err
	}
	// A longer wait would overflow.
	wait := min(result.u64(24), 1<<43)
	return Outcome{result.isSet(8), result.u64(16), time.Duration(wait) * time.Millisecond}, nil
}

// Charge takes the cost even from an empty bucket. Take then refuses until the debt is refilled.
func (b Bucket) Charge(key string, cost uint64) error {
	limiterCharge(valid(key), b.PerSecond, b.Capacity, cost, out())
	return done()
}

// Lease takes a lease on the key unless most are held, and tells whether it did. It ends with the request.
func Lease(key string, most uint32) (bool, error) {
	limiterLease(valid(key), most, out())
	return outcome(returned(), place.isSet)
}

// Every, while the filter is configured, has OnTimer run at the start, and again this long after each
// run. If it is required, the filter serves no request until a run has succeeded.
func Every(period time.Duration, isRequired bool) error {
	timerEvery(milliseconds(period), bit(isRequired), out())
	return done()
}

// FileSize is that of one of the plugin's files. Package os can also open them, under /files.
func FileSize(name string) (int64, error) {
	filesSize(valid(name), out())
	result := returned()
	if err := result.failure(8); err != nil {
		return 0, err
	}
	return int64(result.u64(8)), nil
}

// ReadFileAt gives fewer bytes only at the file's end. The length may be up to limits.body.
func ReadFileAt(name string, offset uint64, length uint32) ([]byte, error) {
	filesRead(valid(name), offset, length, out())
	return outcome(returned(), place.bytes)
}
