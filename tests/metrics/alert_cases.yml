# For `promtool test rules`. Each rule has a case that fires it, and one that comes close.
# A series has a sample each minute, and time() starts at 0.
rule_files: [../../packaging/monitoring/alerts.yml]
tests:
  - name: a server or a proxy has died, or a target of a corecache job has never answered
    interval: 1m
    input_series:
      - { series: 'up{job="cache", instance="a"}', values: 1 0x90 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1 stale }
      - { series: 'up{job="cache", instance="proxy"}', values: 1 0x90 }
      - { series: 'corecache_proxy_threads{job="cache", instance="proxy"}', values: 4 stale }
      - { series: 'up{job="corecache", instance="b"}', values: 0x90 }
    alert_rule_test:
      - alertname: CorecacheDown
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, instance: a }
            exp_annotations:
              summary: a is down.
              description: &Down Check the process and its log. If /readyz says "loading", wait for the memory file.
          - exp_labels: { severity: critical, job: cache, instance: proxy }
            exp_annotations:
              summary: proxy is down.
              description: *Down
          - exp_labels: { severity: critical, job: corecache, instance: b }
            exp_annotations:
              summary: b is down.
              description: *Down

  - name: a server restarts, and another program is down
    interval: 1m
    input_series:
      - { series: 'up{job="cache", instance="a"}', values: 1x7 0x2 1 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1x60 }
      - { series: 'up{job="cache", instance="other"}', values: 0x30 }
    alert_rule_test:
      - alertname: CorecacheDown
        eval_time: 10m
        exp_alerts: []

  - name: two cores stay stuck
    interval: 1m
    input_series:
      - { series: 'corecache_shard_stuck{job="cache", instance="a", shard="0"}', values: 0x9 }
      - { series: 'corecache_shard_stuck{job="cache", instance="a", shard="1"}', values: 1x9 }
      - { series: 'corecache_shard_stuck{job="cache", instance="a", shard="2"}', values: 1x9 }
    alert_rule_test:
      - alertname: CorecacheCoreStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, instance: a }
            exp_annotations:
              summary: A core of a does not answer.
              description: Look for swapping or a CPU limit on the host. If there is neither, restart the server.

  - name: a core is late once
    interval: 1m
    input_series:
      - { series: 'corecache_shard_stuck{job="cache", instance="a", shard="0"}', values: 0 0 1 0 }
    alert_rule_test:
      - alertname: CorecacheCoreStuck
        eval_time: 2m
        exp_alerts: []

  - name: most connections are taken
    interval: 1m
    input_series:
      - { series: 'memcached_current_connections{job="cache", instance="a"}', values: 85x30 }
      - { series: 'memcached_max_connections{job="cache", instance="a"}', values: 100x30 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1x60 }
      - { series: 'corecache_proxy_curr_connections{job="cache", instance="proxy"}', values: 90x30 }
      - { series: 'corecache_proxy_max_connections{job="cache", instance="proxy"}', values: 100x30 }
    alert_rule_test:
      - alertname: CorecacheConnectionsNearLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: a has 85% of its connections taken.
              description: &ConnectionsNearLimit Raise -c, or find the client that leaks them. On a server, `stats conns` lists them.
          - exp_labels: { severity: warning, job: cache, instance: proxy }
            exp_annotations:
              summary: proxy has 90% of its connections taken.
              description: *ConnectionsNearLimit

  - name: connections are left, and the full server is memcached
    interval: 1m
    input_series:
      - { series: 'memcached_current_connections{job="cache", instance="a"}', values: 80x30 }
      - { series: 'memcached_max_connections{job="cache", instance="a"}', values: 100x30 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1x60 }
      - { series: 'corecache_proxy_curr_connections{job="cache", instance="proxy"}', values: 80x30 }
      - { series: 'corecache_proxy_max_connections{job="cache", instance="proxy"}', values: 100x30 }
      - { series: 'memcached_current_connections{job="cache", instance="memcached"}', values: 99x30 }
      - { series: 'memcached_max_connections{job="cache", instance="memcached"}', values: 100x30 }
    alert_rule_test:
      - alertname: CorecacheConnectionsNearLimit
        eval_time: 6m
        exp_alerts: []

  - name: connections are turned away for minutes
    interval: 1m
    input_series:
      - { series: 'memcached_connections_rejected_total{job="cache", instance="a"}', values: 0+1x30 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1x60 }
      - { series: 'corecache_proxy_rejected_connections_total{job="cache", instance="proxy"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: CorecacheConnectionsRejected
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, instance: a }
            exp_annotations:
              summary: a keeps turning connections away.
              description: &ConnectionsRejected Raise -c, or shrink the connection pools of the clients.
          - exp_labels: { severity: critical, job: cache, instance: proxy }
            exp_annotations:
              summary: proxy keeps turning connections away.
              description: *ConnectionsRejected

  - name: one burst is turned away, and the full server is memcached
    interval: 1m
    input_series:
      - { series: 'memcached_connections_rejected_total{job="cache", instance="a"}', values: 0 500x30 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1x60 }
      - { series: 'corecache_proxy_rejected_connections_total{job="cache", instance="proxy"}', values: 0 500x30 }
      - { series: 'memcached_connections_rejected_total{job="cache", instance="memcached"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: CorecacheConnectionsRejected
        eval_time: 6m
        exp_alerts: []

  - name: gets miss while memory or flash evicts
    interval: 1m
    input_series:
      - { series: 'memcached_commands_total{job="cache", instance="a", command="get", status="hit"}', values: 0+600x60 }
      - { series: 'memcached_commands_total{job="cache", instance="a", command="get", status="miss"}', values: 0+600x60 }
      - { series: 'memcached_items_evicted_total{job="cache", instance="a"}', values: 0+60x60 }
      - { series: 'memcached_commands_total{job="cache", instance="flash", command="get", status="hit"}', values: 0+600x60 }
      - { series: 'memcached_commands_total{job="cache", instance="flash", command="get", status="miss"}', values: 0+1800x60 }
      - { series: 'memcached_extstore_objects_evicted_total{job="cache", instance="flash"}', values: 0+60x60 }
      - { series: 'memcached_items_evicted_total{job="cache", instance="flash"}', values: 0x60 }
      - { series: 'corecache_build_info{job="cache", instance="a", version="1"}', values: 1x60 }
      - { series: 'corecache_build_info{job="cache", instance="flash", version="1"}', values: 1x60 }
    alert_rule_test:
      - alertname: CorecacheLowHitRatio
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: a evicts, and only 50% of gets hit.
              description: &LowHitRatio See in `stats mrc` whether more memory would help, and if so raise -m or add a node.
          - exp_labels: { severity: warning, job: cache, instance: flash }
            exp_annotations:
              summary: flash evicts, and only 25% of gets hit.
              description: *LowHitRatio

  - name: a cache is cold, full but useful, hardly read, or memcached
    interval: 1m
    input_series:
      - { series: 'memcached_commands_total{job="cache", instance="cold", command="get", status="hit"}', values: 0+600x60 }
      - { series: 'memcached_commands_total{job="cache", instance="cold", command="get", status="miss"}', values: 0+600x60 }
      - { series: 'memcached_items_evicted_total{job="cache", instance="cold"}', values: 0+0x60 }
      - { series: 'memcached_commands_total{job="cache", instance="full", command="get", status="hit"}', values: 0+900x60 }
      - { series: 'memcached_commands_total{job="cache", instance="full", command="get", status="miss"}', values: 0+100x60 }
      - { series: 'memcached_items_evicted_total{job="cache", instance="full"}', values: 0+60x60 }
      - { series: 'memcached_commands_total{job="cache", instance="idle", command="get", status="hit"}', values: 0+1x60 }
      - { series: 'memcached_commands_total{job="cache", instance="idle", command="get", status="miss"}', values: 0+9x60 }
      - { series: 'memcached_items_evicted_total{job="cache", instance="idle"}', values: 0+60x60 }
      - { series: 'memcached_commands_total{job="cache", instance="memcached", command="get", status="hit"}', values: 0+600x60 }
      - { series: 'memcached_commands_total{job="cache", instance="memcached", command="get", status="miss"}', values: 0+600x60 }
      - { series: 'memcached_items_evicted_total{job="cache", instance="memcached"}', values: 0+60x60 }
      - { series: 'corecache_build_info{job="cache", instance="cold", version="1"}', values: 1x60 }
      - { series: 'corecache_build_info{job="cache", instance="full", version="1"}', values: 1x60 }
      - { series: 'corecache_build_info{job="cache", instance="idle", version="1"}', values: 1x60 }
    alert_rule_test:
      - alertname: CorecacheLowHitRatio
        eval_time: 40m
        exp_alerts: []

  - name: 2% of commands take over 10 ms
    interval: 1m
    input_series:
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="a", command="get", le="0.01"}', values: 0+980x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="a", command="get", le="0.02"}', values: 0+1000x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="a", command="get", le="+Inf"}', values: 0+1000x30 }
      - { series: 'corecache_command_duration_seconds_count{job="cache", instance="a", command="get"}', values: 0+1000x30 }
    alert_rule_test:
      - alertname: CorecacheSlowCommands
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: The p99 inside a is 15ms.
              description: Look for a hot key in `stats hotkeys`, a CPU limit, or a slow disk under flash.

  - name: few commands are slow, or there are few at all
    interval: 1m
    input_series:
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="a", command="get", le="0.01"}', values: 0+995x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="a", command="get", le="0.02"}', values: 0+1000x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="a", command="get", le="+Inf"}', values: 0+1000x30 }
      - { series: 'corecache_command_duration_seconds_count{job="cache", instance="a", command="get"}', values: 0+1000x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="idle", command="get", le="0.01"}', values: 0+0x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="idle", command="get", le="0.02"}', values: 0+5x30 }
      - { series: 'corecache_command_duration_seconds_bucket{job="cache", instance="idle", command="get", le="+Inf"}', values: 0+5x30 }
      - { series: 'corecache_command_duration_seconds_count{job="cache", instance="idle", command="get"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: CorecacheSlowCommands
        eval_time: 15m
        exp_alerts: []

  - name: a transfer fails, or a record is damaged
    interval: 1m
    input_series:
      - { series: 'corecache_flash_io_errors_total{job="cache", instance="a"}', values: 0x4 1x90 }
      - { series: 'corecache_flash_damaged_reads_total{job="cache", instance="b"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheFlashErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: Flash on a has failed transfers or damaged records.
              description: &FlashErrors Read the logs of the server and the kernel, and replace the disk if it goes on.
          - exp_labels: { severity: warning, job: cache, instance: b }
            exp_annotations:
              summary: Flash on b has failed transfers or damaged records.
              description: *FlashErrors

  - name: the errors of flash are old
    interval: 1m
    input_series:
      - { series: 'corecache_flash_io_errors_total{job="cache", instance="a"}', values: 0x4 1x90 }
      - { series: 'corecache_flash_damaged_reads_total{job="cache", instance="b"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheFlashErrors
        eval_time: 25m
        exp_alerts: []

  - name: logins keep failing
    interval: 1m
    input_series:
      - { series: 'corecache_failed_logins_total{job="cache", instance="a"}', values: 0+10x30 }
      - { series: 'corecache_proxy_auth_errors_total{job="cache", instance="proxy"}', values: 0+10x30 }
    alert_rule_test:
      - alertname: CorecacheFailedLogins
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: a keeps refusing logins.
              description: &FailedLogins A client has an old password, or is guessing. The log has its address.
          - exp_labels: { severity: warning, job: cache, instance: proxy }
            exp_annotations:
              summary: proxy keeps refusing logins.
              description: *FailedLogins

  - name: a login fails now and then
    interval: 1m
    input_series:
      - { series: 'corecache_failed_logins_total{job="cache", instance="a"}', values: 0+1x30 }
      - { series: 'corecache_proxy_auth_errors_total{job="cache", instance="proxy"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: CorecacheFailedLogins
        eval_time: 20m
        exp_alerts: []

  - name: TLS keeps failing, in the handshake or after it
    interval: 1m
    input_series:
      - { series: 'corecache_tls_handshake_errors_total{job="cache", instance="a"}', values: 0+10x30 }
      - { series: 'corecache_tls_protocol_errors_total{job="cache", instance="a"}', values: 0x30 }
      - { series: 'corecache_tls_handshake_errors_total{job="cache", instance="b"}', values: 0x30 }
      - { series: 'corecache_tls_protocol_errors_total{job="cache", instance="b"}', values: 0+10x30 }
    alert_rule_test:
      - alertname: CorecacheTlsErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: TLS connections to a keep failing.
              description: &TlsErrors Check that the clients use TLS, trust the certificate, and have valid ones themselves.
          - exp_labels: { severity: warning, job: cache, instance: b }
            exp_annotations:
              summary: TLS connections to b keep failing.
              description: *TlsErrors

  - name: TLS fails now and then
    interval: 1m
    input_series:
      - { series: 'corecache_tls_handshake_errors_total{job="cache", instance="a"}', values: 0+1x30 }
      - { series: 'corecache_tls_protocol_errors_total{job="cache", instance="a"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: CorecacheTlsErrors
        eval_time: 20m
        exp_alerts: []

  - name: a certificate has 13 days left
    interval: 1m
    input_series:
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="a"}', values: 1123200x9 }
    alert_rule_test:
      - alertname: CorecacheCertificateExpiresSoon
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: A certificate of a expires within 14 days.
              description: Replace the files of the chain and the key, and send SIGHUP.

  - name: a certificate has 15 days left, or so few that the critical alert fires
    interval: 1m
    input_series:
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="a"}', values: 1296000x9 }
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="b"}', values: 86400x9 }
    alert_rule_test:
      - alertname: CorecacheCertificateExpiresSoon
        eval_time: 1m
        exp_alerts: []

  - name: a certificate has a day left, or has expired
    interval: 1m
    input_series:
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="a"}', values: 86400x9 }
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="b"}', values: 1x9 }
    alert_rule_test:
      - alertname: CorecacheCertificateExpiresNow
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, instance: a }
            exp_annotations:
              summary: A certificate of a has expired, or will within 2 days.
              description: &CertificateExpiresNow Replace the files of the chain and the key, and send SIGHUP.
          - exp_labels: { severity: critical, job: cache, instance: b }
            exp_annotations:
              summary: A certificate of b has expired, or will within 2 days.
              description: *CertificateExpiresNow

  - name: a certificate has 3 days left, or has been renewed
    interval: 1m
    input_series:
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="a"}', values: 259200x9 }
      - { series: 'corecache_tls_certificate_expiry_timestamp_seconds{job="cache", instance="b"}', values: 86400 7776000x9 }
    alert_rule_test:
      - alertname: CorecacheCertificateExpiresNow
        eval_time: 1m
        exp_alerts: []

  - name: a proxy's handshakes fail, and its certificate runs out
    interval: 1m
    input_series:
      - { series: 'corecache_proxy_tls_handshake_errors_total{job="proxies", instance="p"}', values: 0+10x30 }
      - { series: 'corecache_proxy_tls_certificate_expiry_timestamp_seconds{job="proxies", instance="p"}', values: 173400x30 }
    alert_rule_test:
      - alertname: CorecacheCertificateExpiresSoon
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, job: proxies, instance: p }
            exp_annotations:
              summary: A certificate of p expires within 14 days.
              description: *CertificateExpiresNow
      - alertname: CorecacheCertificateExpiresNow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, job: proxies, instance: p }
            exp_annotations:
              summary: A certificate of p has expired, or will within 2 days.
              description: *CertificateExpiresNow
      - alertname: CorecacheTlsErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: proxies, instance: p }
            exp_annotations:
              summary: TLS connections to p keep failing.
              description: *TlsErrors

  - name: a reload has failed
    interval: 1m
    input_series:
      - { series: 'corecache_failed_reloads_total{job="cache", instance="a"}', values: 0x4 1x90 }
      - { series: 'corecache_proxy_failed_reloads_total{job="cache", instance="proxy"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheReloadFailed
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: A reload of a failed in the last hour, and the old settings stayed.
              description: &ReloadFailed Mend the file that the log names, and send SIGHUP. Until then, a restart may fail.
          - exp_labels: { severity: warning, job: cache, instance: proxy }
            exp_annotations:
              summary: A reload of proxy failed in the last hour, and the old settings stayed.
              description: *ReloadFailed

  - name: a reload failed over an hour ago
    interval: 1m
    input_series:
      - { series: 'corecache_failed_reloads_total{job="cache", instance="a"}', values: 0x4 1x90 }
      - { series: 'corecache_proxy_failed_reloads_total{job="cache", instance="proxy"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheReloadFailed
        eval_time: 70m
        exp_alerts: []

  - name: two nodes miss a third
    interval: 1m
    input_series:
      - { series: 'corecache_cluster_lost_nodes{job="cache", instance="a"}', values: 1x30 }
      - { series: 'corecache_cluster_lost_nodes{job="cache", instance="b"}', values: 1x30 }
    alert_rule_test:
      - alertname: CorecacheFleetNodesLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache }
            exp_annotations:
              summary: The fleet of cache has lost 1 of its nodes.
              description: Restart or replace the nodes that `stats cluster` lists as lost, or mend the way to them.

  - name: a lost node is soon replaced
    interval: 1m
    input_series:
      - { series: 'corecache_cluster_lost_nodes{job="cache", instance="a"}', values: 0 1x3 0x30 }
    alert_rule_test:
      - alertname: CorecacheFleetNodesLost
        eval_time: 6m
        exp_alerts: []

  - name: a node of a fleet flushes itself
    interval: 1m
    input_series:
      - { series: 'corecache_cluster_self_flushes_total{job="cache", instance="a"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheFleetMissedFlushes
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a }
            exp_annotations:
              summary: a dropped a tenant's items, since it may have missed a flush.
              description: Expect more misses for a while. The log shows when the node was cut off.

  - name: a node flushed itself long ago
    interval: 1m
    input_series:
      - { series: 'corecache_cluster_self_flushes_total{job="cache", instance="a"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheFleetMissedFlushes
        eval_time: 25m
        exp_alerts: []

  - name: the node's own bus stays down
    interval: 1m
    input_series:
      - { series: 'corecache_region_own_bus_up{job="cache", instance="a"}', values: 1 0x9 }
    alert_rule_test:
      - alertname: CorecacheOwnBusDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, instance: a }
            exp_annotations:
              summary: a cannot send its changes, so other regions may serve stale keys.
              description: Check this region's NATS servers, their JetStream storage, and the cause in the log.

  - name: the node's own bus restarts
    interval: 1m
    input_series:
      - { series: 'corecache_region_own_bus_up{job="cache", instance="a"}', values: 1x2 0 0 1 }
    alert_rule_test:
      - alertname: CorecacheOwnBusDown
        eval_time: 4m
        exp_alerts: []

  - name: another region's bus stays down
    interval: 1m
    input_series:
      - { series: 'corecache_region_bus_up{job="cache", instance="a", region="us"}', values: 1 0x9 }
    alert_rule_test:
      - alertname: CorecacheRemoteBusDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, instance: a, region: us }
            exp_annotations:
              summary: a cannot read the bus of us, and may serve stale keys.
              description: Check that region's NATS servers and the way to them, and that a node there has started.

  - name: another region's bus restarts
    interval: 1m
    input_series:
      - { series: 'corecache_region_bus_up{job="cache", instance="a", region="us"}', values: 1x2 0 0 1 }
    alert_rule_test:
      - alertname: CorecacheRemoteBusDown
        eval_time: 4m
        exp_alerts: []

  - name: a region is far behind
    interval: 1m
    input_series:
      - { series: 'corecache_region_lag_seconds{job="cache", instance="a", region="us"}', values: 30x9 }
      - { series: 'corecache_region_bus_up{job="cache", instance="a", region="us"}', values: 1x9 }
    alert_rule_test:
      - alertname: CorecacheRegionLag
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a, region: us }
            exp_annotations:
              summary: a is 30s behind us.
              description: In `stats regions`, a backlog means a slow link or reader, and none means silent senders.

  - name: a region is idle, or its bus is down, which has its own alert
    interval: 1m
    input_series:
      - { series: 'corecache_region_lag_seconds{job="cache", instance="a", region="us"}', values: 0.25x9 }
      - { series: 'corecache_region_bus_up{job="cache", instance="a", region="us"}', values: 1x9 }
      - { series: 'corecache_region_lag_seconds{job="cache", instance="b", region="us"}', values: 30x9 }
      - { series: 'corecache_region_bus_up{job="cache", instance="b", region="us"}', values: 0x9 }
    alert_rule_test:
      - alertname: CorecacheRegionLag
        eval_time: 6m
        exp_alerts: []

  - name: a region costs a node its keys
    interval: 1m
    input_series:
      - { series: 'corecache_region_flushes_total{job="cache", instance="a", region="us"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheRegionFlushes
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, instance: a, region: us }
            exp_annotations:
              summary: a dropped its replicated keys because of us.
              description: Expect more misses for a while. Look there for a node that died, or a trimmed stream.

  - name: a region caused a flush long ago
    interval: 1m
    input_series:
      - { series: 'corecache_region_flushes_total{job="cache", instance="a", region="us"}', values: 0x4 1x90 }
    alert_rule_test:
      - alertname: CorecacheRegionFlushes
        eval_time: 25m
        exp_alerts: []

  - name: two proxies miss the same node
    interval: 1m
    input_series:
      - { series: 'corecache_proxy_node_up{job="cache", instance="p", pool="main", node="a", role="member"}', values: 0x9 }
      - { series: 'corecache_proxy_node_up{job="cache", instance="q", pool="main", node="a", role="member"}', values: 0x9 }
      - { series: 'corecache_proxy_node_up{job="cache", instance="p", pool="main", node="b", role="member"}', values: 1x9 }
    alert_rule_test:
      - alertname: CorecacheProxyNodeDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: cache, pool: main, node: a }
            exp_annotations:
              summary: a in the pool main is down for 2 of the proxies.
              description: Restart the node, mend the way to it, or take it out of the pool.

  - name: a node behind a proxy restarts
    interval: 1m
    input_series:
      - { series: 'corecache_proxy_node_up{job="cache", instance="p", pool="main", node="a", role="member"}', values: 1x4 0 0 1 }
    alert_rule_test:
      - alertname: CorecacheProxyNodeDown
        eval_time: 6m
        exp_alerts: []

  - name: a pool has no node up
    interval: 1m
    input_series:
      - { series: 'corecache_proxy_pool_nodes_up{job="cache", instance="p", pool="main"}', values: 2 0x9 }
    alert_rule_test:
      - alertname: CorecacheProxyPoolDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: cache, pool: main }
            exp_annotations:
              summary: The pool main has no node up for 1 of the proxies.
              description: Read a proxy's log, and check the nodes, the way to them and the pool's login.

  - name: a pool has one node left
    interval: 1m
    input_series:
      - { series: 'corecache_proxy_pool_nodes_up{job="cache", instance="p", pool="main"}', values: 2 1x9 }
    alert_rule_test:
      - alertname: CorecacheProxyPoolDown
        eval_time: 3m
        exp_alerts: []
