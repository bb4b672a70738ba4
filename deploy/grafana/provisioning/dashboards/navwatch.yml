apiVersion: 1
providers:
  - name: navwatch
    folder: navwatch
    type: file
    options: {path: /etc/grafana/dashboards}
