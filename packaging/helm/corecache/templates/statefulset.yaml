{{- $v := .Values }}
{{- $name := include "corecache.name" . }}
{{- $server := list . "server" }}
{{- $warm := $v.warmRestart }}
{{- $isEncrypted := and $warm.enabled $warm.keySecretName }}
{{- $fileSeconds := ternary $warm.seconds 0 $warm.enabled }}
{{- range $v.extraArgs }}
{{- if regexMatch "^(-[mItc]|--(memory-limit|max-item-size|threads|conn-limit|buffer-budget)([= ]|$))" . }}
{{- fail (printf "extraArgs has %q, which the memory limit must allow for; set resources.limits.memory, maxItemSize, threads or connections instead" .) }}
{{- end }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "corecache.labels" $server | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ int $v.replicas }}
  podManagementPolicy: Parallel
  {{- /* Clients find a new pod before an upgrade takes the next one away. */}}
  minReadySeconds: 30
  selector:
    matchLabels: {{- include "corecache.selector" $server | nindent 6 }}
  template:
    metadata:
      labels: {{- include "corecache.podLabels" $server | nindent 8 }}
      {{- with $v.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "corecache.pod" $server | nindent 6 }}
      terminationGracePeriodSeconds: {{ add 30 $v.drainSeconds $fileSeconds }}
      containers:
        - name: corecache
          {{- include "corecache.container" (list . (add 120 $fileSeconds)) | nindent 10 }}
          command: [corecache]
          args:
            - --listen=*
            - --port=11211
            {{- /* The brackets suit an address of either family. */}}
            - --metrics=[{{ $v.metrics.host }}]:9150
            - --memory-limit={{ include "corecache.memoryMiB" . }}
            - --buffer-budget={{ include "corecache.bufferMiB" . }}
            - --max-item-size={{ include "corecache.itemBytes" . }}
            - --threads={{ int $v.threads }}
            - --conn-limit={{ int $v.connections }}
            - --io={{ $v.io }}
            - --log-format={{ $v.logFormat }}
            - --drain-timeout={{ int $v.drainSeconds }}s
            {{- if $v.fleet.enabled }}
            - --cluster-listen=[$(POD_IP)]:7946
            - --cluster-seed={{ $name }}-gossip.{{ include "corecache.domain" . }}:7946
            - --cluster-key-file=/etc/corecache/fleet/key
            {{- end }}
            {{- if $v.tls.enabled }}
            - --enable-ssl
            - --extended=ssl_chain_cert=/etc/corecache/tls/tls.crt,ssl_key=/etc/corecache/tls/tls.key
            {{- if $v.tls.requireClientCertificate }}
            - --extended=ssl_ca_cert=/etc/corecache/tls/ca.crt,ssl_verify_mode=2
            {{- end }}
            {{- end }}
            {{- if $warm.enabled }}
            - --memory-file=/var/cache/corecache/memory/cache
            {{- end }}
            {{- if $isEncrypted }}
            - --memory-file-key=/etc/corecache/memory/key
            {{- end }}
            {{- if $v.flash.enabled }}
            - --extended=ext_path=/var/cache/corecache/flash/cache:{{ include "corecache.flashMiB" . }}m
            {{- end }}
            {{- range $v.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: metrics, containerPort: 9150}
            {{- if $v.fleet.enabled }}
            - {name: gossip, containerPort: 7946, protocol: UDP}
            {{- end }}
          resources: {{- toYaml $v.resources | nindent 12 }}
          {{- if or $v.fleet.enabled $v.tls.enabled $warm.enabled $v.flash.enabled $v.extraVolumeMounts }}
          volumeMounts:
            {{- if $v.fleet.enabled }}
            - {name: fleet-key, mountPath: /etc/corecache/fleet, readOnly: true}
            {{- end }}
            {{- if $v.tls.enabled }}
            - {name: tls, mountPath: /etc/corecache/tls, readOnly: true}
            {{- end }}
            {{- if $isEncrypted }}
            - {name: memory-key, mountPath: /etc/corecache/memory, readOnly: true}
            {{- end }}
            {{- if $warm.enabled }}
            - {name: memory, mountPath: /var/cache/corecache/memory}
            {{- end }}
            {{- if $v.flash.enabled }}
            - {name: flash, mountPath: /var/cache/corecache/flash}
            {{- end }}
            {{- with $v.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
      {{- if or $v.fleet.enabled $v.tls.enabled $isEncrypted $v.extraVolumes }}
      volumes:
        {{- if $v.fleet.enabled }}
        {{- $secret := required "fleet.enabled needs fleet.secretName, a secret with the entry `key`" $v.fleet.secretName }}
        {{- include "corecache.secretVolume" (list "fleet-key" $secret (list "key")) | nindent 8 }}
        {{- end }}
        {{- if $v.tls.enabled }}
        {{- include "corecache.tlsVolume" . | nindent 8 }}
        {{- end }}
        {{- if $isEncrypted }}
        {{- include "corecache.secretVolume" (list "memory-key" $warm.keySecretName (list "key")) | nindent 8 }}
        {{- end }}
        {{- with $v.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- end }}
  {{- if or $warm.enabled $v.flash.enabled }}
  {{- /* A memory file that outlived its pod would bring back old values at the next scaling. */}}
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete, whenScaled: Delete}
  volumeClaimTemplates:
    {{- if $warm.enabled }}
    {{- include "corecache.claim" (list "memory" $warm) | nindent 4 }}
    {{- end }}
    {{- if $v.flash.enabled }}
    {{- include "corecache.claim" (list "flash" $v.flash) | nindent 4 }}
    {{- end }}
  {{- end }}
