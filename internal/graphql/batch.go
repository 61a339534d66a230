package graphql

import "graphgateway/internal/lib/rawjson"

// MaxBatch is the most requests in a batch.
const MaxBatch = 100

// IsBatch reports whether a JSONText is meant as a list of requests.
func IsBatch(text []byte) bool { return opening(text) == '[' }

// SplitBatch returns a batch's members as they were written. Whether each is a
// request is for a Parser to say.
func SplitBatch(text []byte) (members [][]byte, err error) {
	err = rawjson.Elements(text, func(member []byte) error {
		if members = append(members, member); len(members) > MaxBatch {
			return refuse(Malformed, "a batch may hold at most %d requests", MaxBatch)
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, explainBody(text, err)
	case len(members) == 0:
		return nil, refuse(Malformed, "the batch is empty")
	}
	return members, nil
}
