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
