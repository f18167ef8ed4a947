{{- $server := list . "server" }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "corecache.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "corecache.labels" $server | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "corecache.selector" $server | nindent 4 }}
  ports:
    - {name: memcache, port: 11211, targetPort: memcache}
    - {name: metrics, port: 9150, targetPort: metrics}
{{- if .Values.fleet.enabled }}
---
# The seed. A node catches up with the fleet before it is ready, so this lists every pod.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "corecache.name" . }}-gossip
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "corecache.labels" $server | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "corecache.selector" $server | nindent 4 }}
  ports:
    - {name: gossip, port: 7946, targetPort: gossip, protocol: UDP}
{{- end }}
