# No rule watches fairmesh_max_load. A full resource is normal, and an overloaded one is never served.
groups:
  - name: fairmesh
    rules:
      - alert: FairmeshDown
        expr: up{job="fairmesh"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: It does not answer. Limiters keep their last rates until it is started again.

      - alert: FairmeshCannotAct
        expr: fairmesh_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: It cannot act on patches. GET /status says why.

      - alert: FairmeshAgentsLost
        expr: fairmesh_lost_agents > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Lost agents are holding their shares. Restart them, or retire them.

      - alert: FairmeshCallbackStuck
        expr: fairmesh_stuck_agents > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A callback has not returned, so its limiter may have an old rate.

      - alert: FairmeshNotSettling
        expr: fairmesh_settled == 0 and increase(fairmesh_settle_seconds_count[5m]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The agents are not settling. Look for a stalled one, or send fewer patches.

      - alert: FairmeshFarFromBound
        expr: fairmesh_omega < 0.8 * fairmesh_upper_bound and fairmesh_lost_agents == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: The worst-off party may be getting much less than it could. Try more rounds.

      - alert: FairmeshPatchesRefused
        expr: increase(fairmesh_refused_patches_total[10m]) > 10
        labels: {severity: info}
        annotations:
          summary: A client keeps sending patches that are refused. The answers say why.
