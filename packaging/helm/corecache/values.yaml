# docs/kubernetes.md is the guide. Sizes are written as in Kubernetes, such as 512Mi or 1.5Gi.

image:
  # Build it from packaging/Dockerfile, and push it to a registry of yours.
  repository: corecache
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The name of the StatefulSet and its service. Empty means the release's name, followed by
# -corecache unless it has that word.
fullnameOverride: ""
clusterDomain: cluster.local

replicas: 3
# The server's own default is one for each of the machine's CPUs, whatever the pod requests.
threads: 2
connections: 1024
maxItemSize: 1Mi

resources:
  requests:
    cpu: 500m
  limits:
    # -m is derived from this. Kubernetes also takes it as the request.
    memory: 1Gi
# The part of the limit that is left for what the chart cannot count: the kernel's socket buffers,
# and anything that extraArgs turns on, such as the regions' queues.
memoryReserve: 32Mi

# auto, uring, glommio or epoll. auto takes epoll where the runtime refuses io_uring.
io: auto
# text, plain or json.
logFormat: text
# How long a stop waits for requests that are under way.
drainSeconds: 3

metrics:
  # The probes ask here too. `kubectl port-forward` needs 0.0.0.0, or :: where pods use IPv6.
  host: $(POD_IP)

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

fleet:
  enabled: false
  # A secret whose entry `key` holds what `openssl rand -hex 32` prints.
  secretName: ""

tls:
  enabled: false
  # A secret with tls.crt and tls.key. The proxy and requireClientCertificate also need ca.crt.
  secretName: ""
  # The proxy then shows tls.crt to the servers, so that must be valid for clients too.
  requireClientCertificate: false
  # The name that the proxy expects in the certificate. Empty means SERVICE.NAMESPACE.svc.
  serverName: ""

# Kubernetes does not let an upgrade add, remove or resize the volumes of warmRestart and flash.
warmRestart:
  enabled: false
  size: 2Gi
  # Empty means the cluster's default.
  storageClass: ""
  # Set this if the class is backed by tmpfs. The file then counts against the limit, which halves -m.
  inMemory: false
  # The longest that a save or a load may take.
  seconds: 600
  # To encrypt the memory file and flash, name a secret like that of the fleet.
  keySecretName: ""

flash:
  enabled: false
  # The flash file takes nine tenths of it.
  size: 10Gi
  storageClass: ""

proxy:
  enabled: false
  replicas: 2
  # The number of servers that hold each key.
  copies: 1
  threads: 2
  connections: 1024
  # Without limits.memory, the limit is the proxy's bound in docs/limits.md and memoryReserve.
  # Add to that for a near cache.
  resources:
    requests:
      cpu: 500m
  extraArgs: []

# Further flags of the server, and the files that they name.
extraArgs: []
extraVolumes: []
extraVolumeMounts: []

# The rest applies to the pods of both the server and the proxy.
podSecurityContext:
  runAsNonRoot: true
  # The server refuses a flash file that belongs to another user, so keep this once it is installed.
  runAsUser: 11211
  runAsGroup: 11211
  fsGroup: 11211
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# Empty means that pods of one kind prefer different machines.
affinity: {}
