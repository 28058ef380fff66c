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
        expr: gossipd_problems{code=~"store_failing|disk_stalled"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its data ({{ $labels.code }}). Check its disk."
      - alert: GossipdSplit
        expr: sum by (job) (gossipd_is_coordinator) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The cluster has several coordinators. Check the network and the cluster keys.
      - alert: GossipdNotReady
        expr: gossipd_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A node has not joined, or has not caught up. See its log.
      # Every node reports these two, so they are merged into one alert for the member concerned.
      - alert: GossipdMemberDead
        expr: max by (job, subject) (gossipd_problems{code="member_dead"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.subject }} vanished without leaving. Start it, or `gossipd forget` it."
      - alert: GossipdClockWrong
        expr: max by (job, subject) (gossipd_problems{code="clock_wrong"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The wall clock of {{ $labels.subject }} is wrong. Set that machine's time."
      - alert: GossipdProblem
        # Every other code, but for table_assigns_keys, which is harmless with a single writer.
        expr: >-
          gossipd_problems{
            code!~"store_failing|disk_stalled|member_dead|clock_wrong|table_assigns_keys"
          } > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} reports {{ $labels.code }}{{ with $labels.subject }} for {{ . }}{{ end }}.
            `gossipd status` there gives the cause and the cure.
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
          summary: A sender has the wrong cluster key, or none, or replays packets.
