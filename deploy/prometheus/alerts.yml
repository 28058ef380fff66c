# One job is one cluster.
groups:
  - name: gossipd
    rules:
      - alert: GossipdDown
        expr: up{job="gossipd"} == 0 or absent(up{job="gossipd"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A member cannot be scraped. Check that it runs, and the token.
      - alert: GossipdStoreFailing
        expr: gossipd_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A node cannot write its data directory. Check its disk.
      - alert: GossipdSplit
        expr: sum by (job) (gossipd_is_coordinator) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The cluster has several coordinators. Check the network and the key files.
      - alert: GossipdNotReady
        expr: gossipd_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A node has not joined, or has not caught up. See its log.
      - alert: GossipdMemberDead
        # It ends after an hour, since a member that never returns stays in the table.
        expr: >-
          max by (job) (
            gossipd_members{state="dead"} - min_over_time(gossipd_members{state="dead"}[1h])
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A member vanished without leaving. `gossipd members` names it.
      - alert: GossipdSlowDelivery
        expr: histogram_quantile(0.99, rate(gossipd_delivery_delay_seconds_bucket[5m])) > 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Updates reach a node late. Check its CPU and its network.
      - alert: GossipdLeaningOnRepair
        expr: >-
          rate(gossipd_updates_repaired_total[5m]) / rate(gossipd_updates_received_total[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Gossip misses over a tenth of a node's updates. Look for packet loss.
      - alert: GossipdWritersHeldBack
        expr: gossipd_queue_depth{queue="writers"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Writes come faster than the cluster carries them.
      - alert: GossipdPacketsRefused
        expr: rate(gossipd_drops_total{reason=~"key|unsealed|replay"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A sender has the wrong key, or none, or replays packets.
      - alert: GossipdClockAhead
        expr: gossipd_clock_ahead_seconds > 60
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A member's wall clock is, or was, over a minute ahead. Check each machine's time.
