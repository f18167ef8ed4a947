# Prometheus alert rules for corecache and corecache-proxy. They need a scrape at least every minute.
# A critical alert should wake someone, and a warning can wait for working hours.
#
# A feature that is off has no series, so its rules stay quiet. The rules on memcached_* series also
# ask for corecache_build_info, which leaves out servers that memcached_exporter watches.
groups:
  - name: corecache
    rules:
      # A dead target does not say what it is, so this goes by its past or by the name of its job.
      - alert: CorecacheDown
        expr: |
          up == 0 and on (job, instance) (
            up{job=~"corecache.*"}
            or present_over_time(corecache_build_info[1d])
            or present_over_time(corecache_proxy_threads[1d])
          )
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is down."
          description: Check the process and its log. If /readyz says "loading", wait for the memory file.

      - alert: CorecacheCoreStuck
        expr: max without (shard) (corecache_shard_stuck) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A core of {{ $labels.instance }} does not answer."
          description: Look for swapping or a CPU limit on the host. If there is neither, restart the server.

      - alert: CorecacheConnectionsNearLimit
        expr: |
          (memcached_current_connections / memcached_max_connections > 0.8
            and on (job, instance) corecache_build_info)
          or corecache_proxy_curr_connections / corecache_proxy_max_connections > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its connections taken."
          description: Raise -c, or find the client that leaks them. On a server, `stats conns` lists them.

      # The wait is longer than the window, so that one burst wakes nobody.
      - alert: CorecacheConnectionsRejected
        expr: |
          (increase(memcached_connections_rejected_total[3m]) > 0
            and on (job, instance) corecache_build_info)
          or increase(corecache_proxy_rejected_connections_total[3m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps turning connections away."
          description: Raise -c, or shrink the connection pools of the clients.

      # Misses alone may be a cold start, and evictions alone are normal in a full cache.
      - alert: CorecacheLowHitRatio
        expr: |
          sum without (command, status) (rate(memcached_commands_total{command="get", status="hit"}[10m]))
            / (sum without (command, status) (rate(memcached_commands_total{command="get"}[10m])) > 10)
            < 0.8
          and (rate(memcached_items_evicted_total[10m]) > 0
            or rate(memcached_extstore_objects_evicted_total[10m]) > 0)
          and on (job, instance) corecache_build_info
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} evicts, and only {{ $value | humanizePercentage }} of gets hit."
          description: See in `stats mrc` whether more memory would help, and if so raise -m or add a node.

      - alert: CorecacheSlowCommands
        expr: |
          histogram_quantile(0.99, sum without (command) (rate(corecache_command_duration_seconds_bucket[5m])))
            > 0.01
          and sum without (command) (rate(corecache_command_duration_seconds_count[5m])) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The p99 inside {{ $labels.instance }} is {{ $value | humanizeDuration }}."
          description: Look for a hot key in `stats hotkeys`, a CPU limit, or a slow disk under flash.

      - alert: CorecacheFlashErrors
        expr: |
          increase(corecache_flash_io_errors_total[15m]) > 0
          or increase(corecache_flash_damaged_reads_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Flash on {{ $labels.instance }} has failed transfers or damaged records."
          description: Read the logs of the server and the kernel, and replace the disk if it goes on.

  - name: corecache-security
    rules:
      - alert: CorecacheFailedLogins
        expr: |
          rate(corecache_failed_logins_total[5m]) > 0.1
          or rate(corecache_proxy_auth_errors_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing logins."
          description: A client has an old password, or is guessing. The log has its address.

      - alert: CorecacheTlsErrors
        expr: |
          rate(corecache_tls_handshake_errors_total[5m]) + rate(corecache_tls_protocol_errors_total[5m])
            > 0.1
          or rate(corecache_proxy_tls_handshake_errors_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "TLS connections to {{ $labels.instance }} keep failing."
          description: Check that the clients use TLS, trust the certificate, and have valid ones themselves.

      - alert: CorecacheCertificateExpiresSoon
        expr: |
          corecache_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400 >= 2 * 86400
          or corecache_proxy_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400 >= 2 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires within 14 days."
          description: Replace the files of the chain and the key, and send SIGHUP.

      - alert: CorecacheCertificateExpiresNow
        expr: |
          corecache_tls_certificate_expiry_timestamp_seconds - time() < 2 * 86400
          or corecache_proxy_tls_certificate_expiry_timestamp_seconds - time() < 2 * 86400
        labels: { severity: critical }
        annotations:
          summary: "A certificate of {{ $labels.instance }} has expired, or will within 2 days."
          description: Replace the files of the chain and the key, and send SIGHUP.

      - alert: CorecacheReloadFailed
        expr: |
          increase(corecache_failed_reloads_total[1h]) > 0
          or increase(corecache_proxy_failed_reloads_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A reload of {{ $labels.instance }} failed in the last hour, and the old settings stayed."
          description: Mend the file that the log names, and send SIGHUP. Until then, a restart may fail.

  - name: corecache-fleet
    rules:
      # Every survivor reports the loss, so this gives one alert for the job.
      - alert: CorecacheFleetNodesLost
        expr: max by (job) (corecache_cluster_lost_nodes) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The fleet of {{ $labels.job }} has lost {{ $value }} of its nodes."
          description: Restart or replace the nodes that `stats cluster` lists as lost, or mend the way to them.

      - alert: CorecacheFleetMissedFlushes
        expr: increase(corecache_cluster_self_flushes_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} dropped a tenant's items, since it may have missed a flush."
          description: Expect more misses for a while. The log shows when the node was cut off.

  - name: corecache-regions
    rules:
      - alert: CorecacheOwnBusDown
        expr: corecache_region_own_bus_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot send its changes, so other regions may serve stale keys."
          description: Check this region's NATS servers, their JetStream storage, and the cause in the log.

      - alert: CorecacheRemoteBusDown
        expr: corecache_region_bus_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read the bus of {{ $labels.region }}, and may serve stale keys."
          description: Check that region's NATS servers and the way to them, and that a node there has started.

      - alert: CorecacheRegionLag
        expr: corecache_region_lag_seconds > 10 and corecache_region_bus_up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizeDuration }} behind {{ $labels.region }}."
          description: In `stats regions`, a backlog means a slow link or reader, and none means silent senders.

      - alert: CorecacheRegionFlushes
        expr: increase(corecache_region_flushes_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} dropped its replicated keys because of {{ $labels.region }}."
          description: Expect more misses for a while. Look there for a node that died, or a trimmed stream.

  - name: corecache-proxy
    rules:
      # There may be a proxy beside every application, so these give one alert for all of a job.
      - alert: CorecacheProxyNodeDown
        expr: count by (job, pool, node) (corecache_proxy_node_up == 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} in the pool {{ $labels.pool }} is down for {{ $value }} of the proxies."
          description: Restart the node, mend the way to it, or take it out of the pool.

      - alert: CorecacheProxyPoolDown
        expr: count by (job, pool) (corecache_proxy_pool_nodes_up == 0)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The pool {{ $labels.pool }} has no node up for {{ $value }} of the proxies."
          description: Read a proxy's log, and check the nodes, the way to them and the pool's login.
