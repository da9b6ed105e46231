# Alert rules for the gateway. Name this file under `rule_files`, and scrape the gateway with:
#
#   - job_name: filestore-gateway
#     metrics_path: /filestore/metrics
#     static_configs: [{targets: ["127.0.0.1:8080"]}]
#     # With access control on, one of REPOSITORY_FILESTORE_READ_CREDENTIALS:
#     # authorization: {credentials_file: /etc/prometheus/filestore-token}
groups:
  - name: filestore-gateway
    rules:
      - alert: FilestoreGatewayDown
        expr: up{job="filestore-gateway"} == 0 or absent(up{job="filestore-gateway"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gateway does not answer, so the application cannot reach Fedora.
          action: Run `journalctl -u filestore-gateway`.

      - alert: FilestoreGatewayFedoraDown
        expr: filestore_gateway_fedora_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Fedora is down, or refuses FEDORA_USER.
          action: /filestore/health says which. See Fedora's log.

      - alert: FilestoreGatewayStoreUnavailable
        expr: filestore_gateway_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The store is missing, full or failing, so uploads and downloads may fail.
          action: /filestore/health says which. Mount the volume, or free some space.

      - alert: FilestoreGatewayReconcilerBehind
        expr: filestore_gateway_oldest_dirty_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some bags have been behind Fedora for over five minutes.
          action: The gateway's log names them, and the cause.

      - alert: FilestoreGatewayObjectsHeld
        expr: filestore_gateway_held_objects > 0
        labels: {severity: critical}
        annotations:
          summary: Fedora or the store has gone back in time, so some objects take no writes.
          action: Run `filestore-migrate recover --dry-run`.

      - alert: FilestoreGatewayErrors
        expr: >-
          sum by (instance) (rate(filestore_gateway_requests_total{status="5xx"}[5m]))
          / sum by (instance) (rate(filestore_gateway_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of requests fail with a status of 500 or more.
          action: See the logs of the gateway and of Fedora.

      - alert: FilestoreGatewaySlow
        expr: >-
          histogram_quantile(0.95, sum by (instance, le)
          (rate(filestore_gateway_own_duration_seconds_bucket{kind=~"read|description"}[10m])))
          > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The gateway itself adds over 100 ms to one read in twenty.
          action: Check the load on the machine, and the store's volume.

      - alert: FilestoreGatewayUploadsGoToFedora
        expr: >-
          increase(filestore_gateway_uploads_to_fedora_total{reason!="external-files-off"}[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "Uploads went into Fedora, and not into the store ({{ $labels.reason }})."
          action: The gateway's log names each. `filestore-migrate run` moves those inside FEDORA_URL.
