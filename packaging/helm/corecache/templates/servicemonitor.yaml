{{- if .Values.serviceMonitor.enabled }}
{{- $server := list . "server" }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "corecache.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- merge (include "corecache.labels" $server | fromYaml) (.Values.serviceMonitor.labels | default dict) | toYaml | nindent 4 }}
spec:
  {{- /* The services of the servers and of the proxy. That of the gossip has no such port. */}}
  selector:
    matchLabels: {{- omit (include "corecache.selector" $server | fromYaml) "app.kubernetes.io/component" | toYaml | nindent 6 }}
  endpoints:
    - port: metrics
      path: /metrics
      interval: {{ quote .Values.serviceMonitor.interval }}
{{- end }}
