package realnode

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
)

// client keeps no connections, since its peers are killed and restarted.
var client = &http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}

// Reply is a peer's whole response.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Post sends body, as it is, labelled as JSON.
func Post(url string, body []byte) (Reply, error) {
	request, err := http.NewRequest(http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return Reply{}, err
	}
	request.Header.Set("Content-Type", "application/json")
	return do(request)
}

func do(request *http.Request) (Reply, error) {
	response, err := client.Do(request)
	if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return Reply{response.StatusCode, response.Header, text}, err
}

func postQuery(url, query string) (Reply, error) {
	body, _ := json.Marshal(map[string]string{"query": query}) // strings always marshal
	return Post(url, body)
}

// call makes a JSON-RPC call. result may be nil.
func call(url, method string, params, result any) error {
	body, err := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
	if err != nil {
		return err
	}
	reply, err := Post(url, body)
	if err != nil {
		return err
	}
	outcome := struct{ Result, Error any }{Result: result}
	if err := json.Unmarshal(reply.Body, &outcome); err != nil || outcome.Error != nil {
		return fmt.Errorf("%s: %s", method, reply.Body)
	}
	return nil
}
