# Prometheus alert rules, as a starting point. They expect the scrape job to be called memcached.
#
# critical: clients get errors or stale values, so wake somebody.
# warning:  the cache serves, but worse than it should, or with less protection.
# info:     something for whoever plans the capacity.
groups:
  - name: ringcached
    rules:
      - alert: CacheDown
        expr: up{job="memcached"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: The server has stopped, is frozen, or cannot be reached. Its keys miss meanwhile.
      - alert: CacheLoopStuck
        expr: ringcached_loop_silence_seconds > 5
        labels: {severity: critical}
        annotations:
          summary: "Loop {{ $labels.loop }} of {{ $labels.instance }} has not turned for {{ $value | humanizeDuration }}"
          description: The connections of that loop get no replies. Read the log, and restart the server if this lasts.
      - alert: CacheLoopsHeldUp
        expr: increase(ringcached_latency_stalls_total[10m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The loops of {{ $labels.instance }} are often held up for 100 ms or more"
          description: The log has each stall. Look for swapping, a CPU quota, or other processes on the same cores.
      - alert: CacheLoopSaturated
        expr: rate(ringcached_loop_cpu_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Loop {{ $labels.loop }} of {{ $labels.instance }} uses {{ $value | humanizePercentage }} of a core"
          description: If every loop does so, the server needs more cores. Otherwise `stats clients` shows who is asking.
      - alert: CacheSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (rate(ringcached_request_duration_seconds_bucket{path="memory"}[5m])))
            > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The p99 of requests in memory on {{ $labels.instance }} is {{ $value | humanizeDuration }}"
          description: This time is spent in the server, and not in the network. Look at the load of the loops.
      - alert: CacheNearConnectionLimit
        expr: memcached_current_connections / memcached_max_connections > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of the connections that it allows"
          description: Raise -c, or find the client that holds them with `stats conns`.
      - alert: CacheRefusingConnections
        expr: increase(memcached_connections_rejected_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses connections"
          description: It has reached its limit. Raise -c, or find the client that holds them with `stats conns`.
      - alert: CacheRefusingWrites
        expr: increase(memcached_item_no_memory_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of memory"
          description: Under -M a full cache evicts nothing. Delete items, raise the limit with `cache_memlimit`, or start without -M.
      - alert: CacheEvictingFast
        expr: rate(memcached_items_evicted_total[15m]) * 3600 > memcached_current_items
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} evicts as many items as it holds in under an hour"
          description: "`stats prefixes` shows whose items they are, and `stats sizing` whether more memory would help."
      - alert: CacheHitRatioLow
        # memcached's stats count a get-and-touch as a touch and not as a get, so the gat metrics
        # add those reads.
        expr: |
          sum by (instance) (rate(memcached_commands_total{command="get", status="hit"}[10m]) or rate(ringcached_gat_hits_total[10m]))
            / (sum by (instance) (rate(memcached_commands_total{command="get", status="hit"}[10m]) or rate(ringcached_gat_hits_total[10m]))
              + sum by (instance) (rate(memcached_commands_total{command="get", status="miss"}[10m]) or rate(ringcached_gat_misses_total[10m])))
            < 0.8
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The hit ratio of {{ $labels.instance }} is {{ $value | humanizePercentage }}"
          description: "`stats misses` shows why reads miss."
      - alert: CacheTooSmall
        expr: |
          ringcached_sizing_hit_ratio{memory_percent="200"}
            - ignoring (memory_percent) ringcached_sizing_hit_ratio{memory_percent="100"} > 0.1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Twice the memory would turn {{ $value | humanizePercentage }} of the reads of {{ $labels.instance }} from misses into hits"
          description: "`stats sizing` has the whole curve, and says what --compress would gain."
      - alert: CacheJournalFailing
        expr: ringcached_journal_failing == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its journal, and refuses writes"
          description: Check the disk of --data-dir. The log has the error.
      - alert: CacheFlashFailing
        expr: ringcached_extstore_failing == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write to flash"
          description: The server goes on as a memory cache, so it holds far less. Check the disk of ext_path. The log has the error.
      - alert: CacheFlashErrors
        expr: increase(ringcached_extstore_io_errors_total[5m]) + increase(ringcached_badcrc_from_extstore_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The flash disk of {{ $labels.instance }} has errors"
          description: A value that cannot be read is a miss, and never a wrong value. The disk may be about to fail.
      - alert: CacheFlashBehind
        expr: increase(ringcached_extstore_writes_refused_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.instance }} outrun its flash disk"
          description: Values are evicted instead of going to flash. Use a faster disk or several, or raise ext_item_size.
      - alert: CacheFlashWriteLimited
        expr: increase(ringcached_extstore_writes_limited_total[5m]) > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "ext_write_limit makes {{ $labels.instance }} evict values"
          description: The limit spares the disk at the cost of hits. Raise it if the disk's rating allows.
      - alert: CacheReplicaNotFollowing
        expr: ringcached_replica == 1 and ringcached_replica_streaming == 0 unless ringcached_replica_diverged == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.instance }} does not follow its primary"
          description: Its items grow stale. `stats replication` and the status page name the primary and the cause.
      - alert: CacheReplicaLagging
        expr: ringcached_replica_lag_seconds > 60 and ringcached_replica_streaming == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The items of the replica {{ $labels.instance }} are {{ $value | humanizeDuration }} out of date"
          description: It cannot keep up, or its primary is a replica that has lost its own primary, or the clocks differ.
      - alert: CacheReplicaDiverged
        expr: ringcached_replica_diverged == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The replica {{ $labels.instance }} has diverged, and serves stale items until somebody acts"
          description: >-
            The primary holds another cache. Send `replica resync` to the replica to drop its items and copy the primary.
            Send `replica promote` instead only once no client can write to that primary.
      - alert: CacheReplicaLost
        # A replica that reconnects can count twice for a moment. So the rule compares with the
        # highest number of replicas that has lasted for 5 minutes in the past day.
        expr: |
          ringcached_replicas_connected < max_over_time(min_over_time(ringcached_replicas_connected[5m])[1d:1m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost a replica, and has {{ $value }} left"
          description: >-
            A failover to that replica would lose every write since it left. If the replica was retired on purpose,
            silence this alert, which ends after a day.
      - alert: CacheHotKey
        expr: ringcached_hot_key_requests_per_second > 50000
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "One key gets {{ $value | humanize }} requests a second on {{ $labels.instance }}"
          description: The label `key` names it. More servers do not spread one key, so cache it in the clients.
