# Alerts for whoever looks after the service. Operators get theirs from the console and OPC UA.
# They expect a scrape job named "steadyloop".
groups:
  - name: steadyloop
    rules:
      - alert: SteadyloopDown
        expr: up{job="steadyloop"} == 0 or absent(up{job="steadyloop"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The station does not answer. Look at the service's log.

      - alert: SteadyloopLoopNotScanned
        expr: steadyloop_loop_last_scan_age_seconds > 3 * steadyloop_loop_period_seconds + 5
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Loop {{ $labels.loop }} is not being scanned.

      - alert: SteadyloopPlantLinkDown
        expr: steadyloop_plant_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: There is no link to plant {{ $labels.plant }}.

      - alert: SteadyloopLoopOutOfAuto
        expr: >-
          steadyloop_loop_requested_mode{mode="auto"} unless steadyloop_loop_mode{mode="auto"}
          unless ignoring (mode) steadyloop_loop_standby == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Loop {{ $labels.loop }} should be in auto and is not. Its faceplate says why.

      - alert: SteadyloopLoopNotHolding
        expr: max without (kind) (steadyloop_loop_abnormal_reason{kind=~"zone|setpoint"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Loop {{ $labels.loop }} does not hold a zone or a setpoint. The overview says why.

      - alert: SteadyloopOverruns
        expr: >-
          rate(steadyloop_loop_overruns_total[10m]) > 0.01 * rate(steadyloop_loop_scans_total[10m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Loop {{ $labels.loop }} misses more than 1 % of its scans.

      - alert: SteadyloopScansLate
        # Against the shortest period in the service: lateness is kept per plant, not per loop.
        expr: >-
          histogram_quantile(0.99, rate(steadyloop_scan_lateness_seconds_bucket[10m]))
          > on (job, instance) group_left
          0.5 * min by (job, instance) (steadyloop_loop_period_seconds)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Scans of plant {{ $labels.plant }} start more than half a period late.

      - alert: SteadyloopNoOwner
        expr: max by (job, unit) (steadyloop_unit_owned) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No host owns unit {{ $labels.unit }}.

      - alert: SteadyloopNoStandby
        expr: steadyloop_unit_owned == 1 and steadyloop_unit_standbys == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No host could take unit {{ $labels.unit }} over.

      - alert: SteadyloopAlarmsUnacknowledged
        expr: steadyloop_alarms_unacknowledged > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Alarms have waited 15 minutes for an operator.
