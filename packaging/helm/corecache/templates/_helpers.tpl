{{/* A StatefulSet's name gets 11 more characters in a label, which may have 63. */}}
{{- define "corecache.name" -}}
{{- $usual := ternary .Release.Name (printf "%s-corecache" .Release.Name) (contains "corecache" .Release.Name) -}}
{{- $name := .Values.fullnameOverride | default $usual -}}
{{- if not (regexMatch "^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$" $name) -}}
{{- fail (printf "%q cannot name the service; set fullnameOverride to at most 52 lowercase letters, digits and hyphens, with a letter first" $name) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "corecache.domain" -}}
{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end -}}

{{/* The next four take (list $ COMPONENT), where the component is server or proxy. */}}
{{- define "corecache.selector" -}}
app.kubernetes.io/name: corecache
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "corecache.labels" -}}
{{- $root := first . -}}
{{ include "corecache.selector" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Without the versions, so that a new chart alone restarts no pod. */}}
{{- define "corecache.podLabels" -}}
{{- merge (include "corecache.selector" . | fromYaml) ((first .).Values.podLabels | default dict) | toYaml -}}
{{- end -}}

{{- define "corecache.pod" -}}
{{- $v := (first .).Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml $v.podSecurityContext | nindent 2 }}
{{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- with get $v $key }}
{{ dict $key . | toYaml }}
{{- end }}
{{- end }}
{{- if not $v.affinity }}
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels: {{- include "corecache.selector" . | nindent 14 }}
{{- end }}
{{- end -}}

{{/* Takes (list $ SECONDS), which is how long the start may take. */}}
{{- define "corecache.container" -}}
{{- $root := first . -}}
{{- $v := $root.Values -}}
image: {{ printf "%s:%s" $v.image.repository ($v.image.tag | default $root.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $v.image.pullPolicy }}
securityContext: {{- toYaml $v.securityContext | nindent 2 }}
env:
  - name: POD_IP
    valueFrom:
      fieldRef:
        fieldPath: status.podIP
{{- /* /healthz fails during a load too, and can take 4 seconds to tell of a stuck core. */}}
startupProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: {{ div (add (last .) 1) 2 }}
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 3
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 2
{{- end -}}

{{/* Takes (list VOLUME SECRET KEYS). With the keys listed, a pod's events name one that is missing. */}}
{{- define "corecache.secretVolume" -}}
- name: {{ first . }}
  secret:
    secretName: {{ index . 1 | quote }}
    {{- /* 0440: the files belong to root and the fsGroup. */}}
    defaultMode: 288
    items:
      {{- range last . }}
      - {key: {{ . }}, path: {{ . }}}
      {{- end }}
{{- end -}}

{{- define "corecache.tlsVolume" -}}
{{- $tls := .Values.tls -}}
{{- $secret := required "tls.enabled needs tls.secretName, a secret with tls.crt and tls.key" $tls.secretName -}}
{{- $keys := list "tls.crt" "tls.key" -}}
{{- if or $tls.requireClientCertificate .Values.proxy.enabled -}}
{{- $keys = append $keys "ca.crt" -}}
{{- end -}}
{{- include "corecache.secretVolume" (list "tls" $secret $keys) -}}
{{- end -}}

{{/* Takes (list VOLUME VALUES). */}}
{{- define "corecache.claim" -}}
- metadata:
    name: {{ first . }}
  spec:
    accessModes: [ReadWriteOnce]
    {{- with (last .).storageClass }}
    storageClassName: {{ quote . }}
    {{- end }}
    resources:
      requests:
        storage: {{ (last .).size | toJson }}
{{- end -}}

{{/*
The servers are listed by name. A pod comes back with another address, so a list from DNS or the
fleet would give it other keys than those that it has saved.
*/}}
{{- define "corecache.proxyConfig" -}}
{{- $name := include "corecache.name" . -}}
{{- $tls := .Values.tls -}}
{{- if $tls.enabled -}}
[tls]
certificate = "/etc/corecache/tls/tls.crt"
key = "/etc/corecache/tls/tls.key"
{{- if $tls.requireClientCertificate }}
client_authorities = "/etc/corecache/tls/ca.crt"
{{- end }}

{{ end -}}
[pools.main]
replicas = {{ int .Values.proxy.copies }}
nodes = [
  {{- range until (int .Values.replicas) }}
  "{{ if $tls.enabled }}tls://{{ end }}{{ $name }}-{{ . }}.{{ $name }}.{{ include "corecache.domain" $ }}:11211",
  {{- end }}
]
{{- if $tls.enabled }}

[pools.main.tls]
authorities = "/etc/corecache/tls/ca.crt"
name = {{ $tls.serverName | default (printf "%s.%s.svc" $name .Release.Namespace) | quote }}
{{- if $tls.requireClientCertificate }}
certificate = "/etc/corecache/tls/tls.crt"
key = "/etc/corecache/tls/tls.key"
{{- end }}
{{- end }}
{{- end -}}
