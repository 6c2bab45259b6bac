package metrics

import (
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// MaxFiles bounds the files that get series of their own.
const MaxFiles = 100

// A Source has the statistics of a mount.
type Source interface {
	Stats() report.Mount
	Files(limit int) []report.File
}

// Serve answers GET /metrics until listener is closed. The endpoint has no
// authentication, so it names only as many files as the operator asks for.
func Serve(listener net.Listener, source Source, files int, log *slog.Logger) error {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		defer crash.Guard() // net/http would serve on, with the locks that the panic kept
		var busiest []report.File
		if files > 0 {
			busiest = source.Files(files)
		}
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		// A scraper that hung up needs no answer.
		_, _ = w.Write(render(source.Stats(), busiest[:min(files, len(busiest))]))
	})
	mux.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	server := http.Server{
		Handler: mux,
		// Slow clients must not keep descriptors and memory from the mount.
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   10 * time.Second,
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	return server.Serve(listener)
}
