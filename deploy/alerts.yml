# Prometheus alert rules, as a starting point. They expect the scrape job to be called memcached.
groups:
  - name: ringcached
    rules:
      - alert: CacheDown
        expr: up{job="memcached"} == 0
        for: 1m
      - alert: CacheLoopStuck
        expr: ringcached_loop_silence_seconds > 5
      - alert: CacheLoopSaturated
        expr: rate(ringcached_loop_cpu_seconds_total[5m]) > 0.9
        for: 10m
      - alert: CacheNearConnectionLimit
        expr: memcached_current_connections / memcached_max_connections > 0.8
        for: 5m
      - alert: CacheRefusingConnections
        expr: increase(memcached_connections_rejected_total[5m]) > 0
      - alert: CacheRefusingWrites
        expr: increase(memcached_item_no_memory_total[5m]) > 0
      - alert: CacheEvictingFast # the whole cache turns over in under an hour
        expr: rate(memcached_items_evicted_total[15m]) * 3600 > memcached_current_items
        for: 15m
      - alert: CacheHitRatioLow
        expr: |
          sum by (instance) (rate(memcached_commands_total{command="get", status="hit"}[10m]))
            / sum by (instance) (rate(memcached_commands_total{command="get"}[10m])) < 0.8
        for: 30m
      - alert: CacheJournalFailing
        expr: ringcached_journal_failing == 1
      - alert: CacheFlashFailing # the server goes on as a memory cache
        expr: ringcached_extstore_failing == 1
      - alert: CacheFlashErrors
        expr: increase(ringcached_extstore_io_errors_total[5m]) + increase(ringcached_badcrc_from_extstore_total[5m]) > 0
      - alert: CacheFlashBehind # values are evicted, since writes outrun the disk
        expr: increase(ringcached_extstore_writes_refused_total[5m]) > 0
        for: 15m
      - alert: CacheReplicaNotFollowing
        expr: ringcached_replica == 1 and ringcached_replica_streaming == 0
        for: 5m
      - alert: CacheHotKey
        expr: ringcached_hot_key_requests_per_second > 50000
        for: 5m
