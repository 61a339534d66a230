// Package webui holds the scripts and styles that the console and the portal share.
//
// They load nothing from elsewhere and put what they are told into text nodes only,
// so they run under a policy without inline scripts, inline styles or trusted types.
package webui

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed assets
var embedded embed.FS

// Assets are the shared files, by their bare names.
var Assets, _ = fs.Sub(embedded, "assets") // the name is valid

// Serve sends the named file of own, or else the shared one, so that a page imports
// both kinds from one folder.
func Serve(w http.ResponseWriter, r *http.Request, own fs.FS, name string) {
	for _, files := range []fs.FS{own, Assets} {
		if info, err := fs.Stat(files, name); err == nil && !info.IsDir() {
			w.Header().Set("Cache-Control", "no-cache")
			http.ServeFileFS(w, r, files, name)
			return
		}
	}
	http.NotFound(w, r)
}
