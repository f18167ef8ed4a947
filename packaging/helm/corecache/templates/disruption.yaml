{{- if .Values.podDisruptionBudget.enabled }}
{{- range ternary (list "server" "proxy") (list "server") .Values.proxy.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "corecache.name" $ }}{{ if eq . "proxy" }}-proxy{{ end }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "corecache.labels" (list $ .) | nindent 4 }}
spec:
  maxUnavailable: {{ $.Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "corecache.selector" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
