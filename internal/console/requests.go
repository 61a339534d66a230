package console

import (
	"net/http"
	"strconv"

	"graphgateway/internal/dispatch"
)

const (
	defaultRequests = 50
	maxRequests     = 500
)

type requestList struct {
	Items []dispatch.Trace `json:"items"`
}

func (c *Console) isAdmin(r *http.Request) bool { return c.opts.IsAdmin != nil && c.opts.IsAdmin(r) }

func (c *Console) requests(r *http.Request) (requestList, *problem) {
	params := r.URL.Query()
	want := dispatch.Selection{Fate: dispatch.Fate(params.Get("fate")), ID: params.Get("id"), Limit: defaultRequests, Private: c.isAdmin(r)}
	switch want.Fate {
	case "", dispatch.FateAnswered, dispatch.FateFailed, dispatch.FateRefused:
	default:
		return requestList{}, badRequest("fate must be answered, failed or refused")
	}
	if params.Has("limit") {
		var err error
		if want.Limit, err = strconv.Atoi(params.Get("limit")); err != nil || want.Limit < 1 || want.Limit > maxRequests {
			return requestList{}, badRequest("limit must be from 1 to " + strconv.Itoa(maxRequests))
		}
	}
	return requestList{c.opts.Dispatcher.Traces(want)}, nil
}

func (c *Console) trace(r *http.Request) (dispatch.Trace, *problem) {
	traces := c.opts.Dispatcher.Traces(dispatch.Selection{ID: r.PathValue("id"), Limit: 1, Private: c.isAdmin(r)})
	if len(traces) == 0 {
		return dispatch.Trace{}, notFound("no recent, finished request of this replica has this id")
	}
	return traces[0], nil
}
