package graphql

import (
	"bytes"
	"errors"
	"mime"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

type mediaType struct {
	bareQuery bool   // the body is the query text, not JSON
	charset   string // in lower case; empty if not told
}

func parseMediaType(contentType string, body []byte) (mediaType, error) {
	switch contentType {
	case "application/json", "application/json; charset=utf-8":
		return mediaType{}, nil
	case "":
		return mediaType{}, refuse(UnsupportedMedia, "missing Content-Type: send application/json")
	}
	// Some clients set the header twice, and a proxy joins the two.
	first, _, _ := strings.Cut(contentType, ",")
	name, attributes, err := mime.ParseMediaType(first)
	if err == nil || errors.Is(err, mime.ErrInvalidMediaParameter) {
		media := mediaType{bareQuery: name == "application/graphql", charset: strings.ToLower(attributes["charset"])}
		// This is how `curl -d` labels JSON unless told otherwise.
		mislabelled := name == "application/x-www-form-urlencoded" && (opening(body) == '{' || opening(body) == '[')
		if media.bareQuery || mislabelled || name == "application/json" || strings.HasSuffix(name, "+json") {
			return media, nil
		}
	}
	return mediaType{}, refuse(UnsupportedMedia, "unsupported Content-Type %.80q: send application/json or application/graphql", contentType)
}

// opening returns the first byte that is not white space, or 0.
func opening(body []byte) byte {
	if body = bytes.TrimSpace(body); len(body) > 0 {
		return body[0]
	}
	return 0
}

// JSONText returns the body of a POST request as UTF-8. It is nil if the body is
// not labelled as JSON or cannot be decoded, which Parser.Post explains.
func JSONText(contentType string, body []byte) []byte {
	media, err := parseMediaType(contentType, body)
	if err != nil || media.bareQuery {
		return nil
	}
	text, _ := toUTF8(body, media.charset)
	return text
}

// toUTF8 returns body as UTF-8 without a byte-order mark. The bytes count for
// more than the label, which HTTP libraries often add by themselves.
func toUTF8(body []byte, charset string) ([]byte, error) {
	var from encoding.Encoding
	switch {
	case bytes.HasPrefix(body, []byte("\xff\xfe")), charset == "utf-16le":
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(body, []byte("\xfe\xff")), charset == "utf-16be", charset == "utf-16":
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case utf8.Valid(body):
		return bytes.TrimPrefix(body, []byte(byteOrderMark)), nil
	case charset == "iso-8859-1", charset == "latin1", charset == "windows-1252":
		from = charmap.Windows1252
	case charset == "", charset == "utf-8", charset == "utf8":
		return nil, refuse(Malformed, "the body is not valid UTF-8")
	default:
		return nil, refuse(UnsupportedMedia, "unsupported charset %.40q: send UTF-8", charset)
	}
	decoded, err := from.NewDecoder().Bytes(body)
	if err != nil {
		return nil, refuse(Malformed, "the body is not valid in its charset: %v", err)
	}
	return decoded, nil
}

const byteOrderMark = "\uFEFF"
