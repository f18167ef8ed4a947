{{/* The sums of docs/limits.md. Helm's templates return text, so callers convert with int64. */}}

{{/* Takes (list NAME QUANTITY), and gives bytes. Helm prints a large bare number with an exponent. */}}
{{- define "corecache.bytes" -}}
{{- $text := toString (last .) -}}
{{- $number := regexFind `^[0-9]+(\.[0-9]+)?(e\+?[0-9]+)?` $text -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := get $units (trimPrefix $number $text) -}}
{{- if not (and $number $unit) -}}
{{- fail (printf "%s is %q, but must be a size such as 512Mi or 1.5Gi, in Ki, Mi, Gi, Ti, k, M, G, T or bytes" (first .) $text) -}}
{{- end -}}
{{- mulf $number $unit | int64 -}}
{{- end -}}

{{- define "corecache.itemBytes" -}}
{{- $bytes := include "corecache.bytes" (list "maxItemSize" .Values.maxItemSize) | int64 -}}
{{- if or (lt $bytes 1024) (gt $bytes 1073741824) -}}
{{- fail "maxItemSize must be from 1Ki to 1Gi" -}}
{{- end -}}
{{- $bytes -}}
{{- end -}}

{{- define "corecache.itemMiB" -}}
{{- div (add (include "corecache.itemBytes" .) 1048575) 1048576 -}}
{{- end -}}

{{- define "corecache.reserveKiB" -}}
{{- div (include "corecache.bytes" (list "memoryReserve" .Values.memoryReserve)) 1024 -}}
{{- end -}}

{{/* As the server's default. It is passed all the same, so that the sum cannot drift from it. */}}
{{- define "corecache.bufferMiB" -}}
{{- $plain := max 32 (add (include "corecache.itemMiB" .) 24) -}}
{{- ternary (div (add (mul $plain 3) 1) 2) $plain .Values.flash.enabled -}}
{{- end -}}

{{/* Takes (list NAME QUANTITY) of a volume, and leaves a tenth of it to the file system. */}}
{{- define "corecache.usableMiB" -}}
{{- div (mul (include "corecache.bytes" .) 9) 10485760 -}}
{{- end -}}

{{- define "corecache.flashMiB" -}}
{{- $size := include "corecache.usableMiB" (list "flash.size" .Values.flash.size) | int64 -}}
{{- if lt $size 57 -}}
{{- fail "flash.size must be at least 64Mi" -}}
{{- end -}}
{{- $size -}}
{{- end -}}

{{/* The largest -m whose peak fits into the limit. */}}
{{- define "corecache.memoryMiB" -}}
{{- $v := .Values -}}
{{- $limit := dig "limits" "memory" "" ($v.resources | default dict) | required "resources.limits.memory is needed, since -m is derived from it" -}}
{{- $limitKiB := div (include "corecache.bytes" (list "resources.limits.memory" $limit)) 1024 -}}
{{- $percent := 105 -}}
{{- $fixedKiB := mul (add 16 (include "corecache.bufferMiB" .)) 1024 -}}
{{- $fixedKiB = add $fixedKiB (include "corecache.reserveKiB" .) (mul $v.threads 224) -}}
{{- $fixedKiB = add $fixedKiB (mul (max 0 (sub $v.connections 1024)) (ternary 8 1 $v.tls.enabled)) -}}
{{- if $v.fleet.enabled -}}
{{- /* Messages, and the logs of 32 nodes or a multiple, so that scaling seldom restarts the pods. */ -}}
{{- $fixedKiB = add $fixedKiB 9216 (mul (max 1 (div (add $v.replicas 31) 32)) 32 200) -}}
{{- end -}}
{{- if $v.flash.enabled -}}
{{- /* 150 bytes for each segment of 8 MiB. */ -}}
{{- $fixedKiB = add $fixedKiB (mul $v.threads 320) (div (mul (include "corecache.flashMiB" .) 150) 8192) -}}
{{- end -}}
{{- if $v.warmRestart.enabled -}}
{{- $fixedKiB = add $fixedKiB 8192 -}}
{{- $percent = ternary 205 105 $v.warmRestart.inMemory -}}
{{- end -}}
{{- $memory := div (mul (sub $limitKiB $fixedKiB) 100) (mul $percent 1024) -}}
{{- $least := max 16 (mul (include "corecache.itemMiB" .) 2) $v.threads -}}
{{- if lt $memory $least -}}
{{- $needed := div (add (mul $fixedKiB 100) (mul $least $percent 1024) 102399) 102400 -}}
{{- fail (printf "resources.limits.memory is %v, but these settings need at least %dMi" $limit $needed) -}}
{{- end -}}
{{- if gt $memory (mul $v.threads 64512) -}}
{{- fail (printf "threads must be at least %d, since each can address 63 GiB" (div (add $memory 64511) 64512)) -}}
{{- end -}}
{{- if $v.warmRestart.enabled -}}
{{- if lt (include "corecache.usableMiB" (list "warmRestart.size" $v.warmRestart.size) | int64) $memory -}}
{{- fail (printf "warmRestart.size is %v, but a full cache needs at least %dMi" $v.warmRestart.size (div (add (mul $memory 10) 8) 9)) -}}
{{- end -}}
{{- end -}}
{{- $memory -}}
{{- end -}}

{{/* The proxy itself, its buffers, 256 KiB for each connection, and each server's missed writes. */}}
{{- define "corecache.proxyLimitMiB" -}}
{{- $kib := add (mul (add 32 128 (mul .Values.replicas 16)) 1024) (mul .Values.proxy.connections 256) -}}
{{- div (add $kib (include "corecache.reserveKiB" .) 1023) 1024 -}}
{{- end -}}
