package gatewaytest

import (
	"encoding/json"
	"os"
	"testing"
)

// Rewrite changes the settings in a config file.
func Rewrite(t testing.TB, path string, edit func(Settings)) {
	t.Helper()
	var settings Settings
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &settings)
	}
	if err != nil {
		t.Fatal(err)
	}
	edit(settings)
	write(t, path, settings)
}

// write replaces the file whole, since a reload may be reading it.
func write(t testing.TB, path string, settings Settings) {
	t.Helper()
	text, err := json.Marshal(settings)
	if err == nil {
		err = os.WriteFile(path+".new", text, 0o600)
	}
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		t.Fatal(err)
	}
}
