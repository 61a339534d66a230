package portal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"time"

	"graphgateway/internal/accounts"
	"graphgateway/internal/lib/text"
)

const maxBodyBytes = 32 << 10

// refusal is an error that the caller may read.
type refusal struct {
	status  int
	message string
	wait    time.Duration
}

func (r *refusal) Error() string { return r.message }

func refuse(status int, message string) error { return &refusal{status: status, message: message} }

func (p *Portal) wrongOrigin() error {
	return refuse(http.StatusForbidden, fmt.Sprintf("the portal is at %s%s, and takes only requests whose Origin is %[1]s", p.origin, root))
}

func tooMany(what string, wait time.Duration) error {
	wait = time.Duration(math.Ceil(wait.Seconds())) * time.Second
	return &refusal{http.StatusTooManyRequests, fmt.Sprintf("too many %s: try again in %s", what, wait), wait}
}

func writeError(w http.ResponseWriter, err error) {
	r, ours := errors.AsType[*refusal](err)
	if !ours {
		r = &refusal{status: accounts.StatusOf(err), message: err.Error()}
	}
	if r.wait > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(r.wait.Seconds())))
	}
	_ = reply(w, r.status, struct {
		Error string `json:"error"`
	}{r.message}) // a string always marshals
}

func reply[T any](w http.ResponseWriter, status int, view T) error {
	body, err := json.Marshal(view)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has left
	return nil
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if err != nil {
		return nil, refuse(http.StatusBadRequest, fmt.Sprintf("the body is cut short, or longer than %d bytes", maxBodyBytes))
	}
	return bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff"))), nil
}

// readJSON reads an object that has only T's fields. No body is an empty object.
func readJSON[T any](w http.ResponseWriter, r *http.Request) (value T, _ error) {
	body, err := readBody(w, r)
	if err != nil || len(body) == 0 {
		return value, err
	}
	if err = json.Unmarshal(body, new(json.RawMessage)); err == nil { // a decoder would overlook trailing text
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.DisallowUnknownFields()
		err = decoder.Decode(&value)
	}
	switch wrong, mistyped := errors.AsType[*json.UnmarshalTypeError](err); {
	case err == nil:
		return value, nil
	case !mistyped:
		return value, refuse(http.StatusBadRequest, "the body is not the JSON that this route takes: "+text.Clip(err.Error(), 200))
	case wrong.Field == "":
		return value, refuse(http.StatusBadRequest, "the body must be a JSON object")
	default:
		return value, refuse(http.StatusBadRequest, fmt.Sprintf("%s: want a %s, got %.64s", wrong.Field, wrong.Type, wrong.Value))
	}
}
