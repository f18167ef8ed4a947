{{- if .Values.proxy.enabled }}
{{- $v := .Values }}
{{- $name := printf "%s-proxy" (include "corecache.name" .) }}
{{- $proxy := list . "proxy" }}
{{- $config := include "corecache.proxyConfig" . }}
{{- if gt (int $v.proxy.copies) (int $v.replicas) }}
{{- fail (printf "proxy.copies is %v, so replicas must be at least that" $v.proxy.copies) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "corecache.labels" $proxy | nindent 4 }}
data:
  proxy.toml: | {{- $config | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "corecache.labels" $proxy | nindent 4 }}
spec:
  replicas: {{ int $v.proxy.replicas }}
  selector:
    matchLabels: {{- include "corecache.selector" $proxy | nindent 6 }}
  template:
    metadata:
      labels: {{- include "corecache.podLabels" $proxy | nindent 8 }}
      annotations: {{- merge (dict "checksum/config" (sha256sum $config)) ($v.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      {{- include "corecache.pod" $proxy | nindent 6 }}
      containers:
        - name: proxy
          {{- include "corecache.container" (list . 120) | nindent 10 }}
          command: [corecache-proxy]
          args:
            - --config=/etc/corecache/proxy/proxy.toml
            - --listen=*
            - --port=11211
            - --metrics=[{{ $v.metrics.host }}]:9151
            - --buffer-budget=128
            - --max-item-size={{ include "corecache.itemBytes" . }}
            - --threads={{ int $v.proxy.threads }}
            - --conn-limit={{ int $v.proxy.connections }}
            - --log-format={{ $v.logFormat }}
            {{- range $v.proxy.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: metrics, containerPort: 9151}
          {{- /* The service goes on sending connections for a moment after a pod is told to stop. */}}
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"]
          {{- $limit := dict "limits" (dict "memory" (printf "%sMi" (include "corecache.proxyLimitMiB" .))) }}
          resources: {{- mergeOverwrite $limit ($v.proxy.resources | default dict) | toYaml | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/corecache/proxy, readOnly: true}
            {{- if $v.tls.enabled }}
            - {name: tls, mountPath: /etc/corecache/tls, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ $name }}
        {{- if $v.tls.enabled }}
        {{- include "corecache.tlsVolume" . | nindent 8 }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "corecache.labels" $proxy | nindent 4 }}
spec:
  selector: {{- include "corecache.selector" $proxy | nindent 4 }}
  ports:
    - {name: memcache, port: 11211, targetPort: memcache}
    - {name: metrics, port: 9151, targetPort: metrics}
{{- end }}
