# Alerts for mounts with --metrics-addr. Name this file under rule_files in
# prometheus.yml, and fit the thresholds to your volume.
groups:
  - name: dbcachefs
    rules:
      - alert: DbcachefsDown
        expr: up == 0 and on (job, instance) last_over_time(dbcachefs_info[1d])
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon on {{ $labels.instance }} does not answer.
          description: If the mount has ended, the database cannot reach its files until it is stopped and the directory is mounted again.

      - alert: DbcachefsRestarted
        expr: increase(dbcachefs_restarts_total{cause!="upgrade"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The daemon on {{ $labels.instance }} has died ({{ $labels.cause }}), and a successor has taken over.
          description: No write was lost. The log has the details. After oom, make the cache smaller. After panic, please report it.

      - alert: DbcachefsWriteErrors
        expr: increase(dbcachefs_write_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The volume of {{ $labels.instance }} refuses writes.
          description: The data is still in the cache. Mend the volume before you unmount; dbcachefs sync names the files.

      - alert: DbcachefsReadErrors
        expr: increase(dbcachefs_read_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The volume of {{ $labels.instance }} fails reads.
          description: Look at the kernel's log for the device.

      - alert: DbcachefsWriteBackStalled
        expr: min_over_time(dbcachefs_dirty_pages[5m]) > 0 and increase(dbcachefs_backing_write_bytes_total[5m]) == 0
        labels: {severity: critical}
        for: 1m
        annotations:
          summary: Dirty pages on {{ $labels.instance }} are not being written.
          description: They are due within seconds, so the volume hangs or fails.

      - alert: DbcachefsSlowVolumeReads
        expr: histogram_quantile(0.99, rate(dbcachefs_backing_duration_seconds_bucket{operation="read"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One read in a hundred from the volume of {{ $labels.instance }} takes {{ $value | humanizeDuration }}.
          description: The volume may be at its limit. dbcachefs advise tells what a larger cache would save.

      - alert: DbcachefsSlowSyncs
        expr: histogram_quantile(0.99, rate(dbcachefs_request_duration_seconds_bucket{operation="sync"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One fsync in a hundred on {{ $labels.instance }} takes {{ $value | humanizeDuration }}.
          description: Commits wait that long. Compare the times of the volume's writes and syncs.

      - alert: DbcachefsLowHitRatio
        # Only while the misses are enough to load a volume.
        expr: rate(dbcachefs_misses_total[5m]) > 1000 and rate(dbcachefs_misses_total[5m]) > rate(dbcachefs_hits_total[5m])
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Most reads on {{ $labels.instance }} miss the cache.
          description: dbcachefs top shows which files, and dbcachefs advise what a larger cache would save.

      - alert: DbcachefsShortOfMemory
        expr: dbcachefs_cache_size_bytes < dbcachefs_max_cache_size_bytes / 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The cache on {{ $labels.instance }} has given up more than half of its memory.
          description: Other programs have taken it.
