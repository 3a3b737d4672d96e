groups:
  - name: qoslab
    rules:
      - alert: LinkOverbooked
        expr: >-
          sum by (link) (qoslab_link_booked_bytes_per_second)
          > sum by (link) (qoslab_link_reservable_bytes_per_second)
        for: 5s
        labels: {severity: critical}
        annotations: {summary: "The reservations on {{ $labels.link }} exceed its reservable bandwidth."}
      - alert: BookedClassDrops
        expr: >-
          rate(qoslab_link_dropped_packets_total[10s]) > 0
          and on (link, class) qoslab_link_booked_bytes_per_second > 0
        for: 5s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.link }} drops packets of class {{ $labels.class }}, which has reservations."}
      - alert: QueueOverBudget
        expr: qoslab_link_wait_seconds > qoslab_link_budget_seconds
        labels: {severity: critical}
        annotations: {summary: "Packets wait longer than the budget in queue {{ $labels.class }} of {{ $labels.link }}."}
      - alert: QueuesHarmReservations
        expr: increase(qoslab_violation_causes_total{cause=~"queue-.*"}[1m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Reservations in area {{ $labels.broker }} were degraded in the last minute: {{ $labels.cause }}."}
      - alert: EmulatorBehind
        expr: max by (switch) (qoslab_emulator_behind) == 1
        labels: {severity: warning}
        annotations: {summary: "The emulator cannot keep up at switch {{ $labels.switch }}: lower the rates, or stop other work on the machine."}
      - alert: ReservationsInTrouble
        expr: qoslab_troubled_reservations > 0
        for: 10s
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} reservations in area {{ $labels.broker }} are {{ $labels.state }}."}
      - alert: BrokerAway
        expr: up{job="qoslab"} == 0
        for: 10s
        labels: {severity: critical}
        annotations: {summary: "The broker of area {{ $labels.broker }} is not answering."}
      - alert: SwitchAway
        expr: qoslab_switch_connected == 0
        for: 10s
        labels: {severity: warning}
        annotations: {summary: "Switch {{ $labels.switch }} is not connected to area {{ $labels.broker }}."}
      - alert: LinkDown
        expr: qoslab_link_up == 0
        for: 10s
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.link }} is not up."}
      - alert: ReadingsStale
        expr: qoslab_link_readings_fresh == 0 and on (link) qoslab_link_up == 1
        for: 10s
        labels: {severity: warning}
        annotations: {summary: "The queues of {{ $labels.link }} are not being read."}
