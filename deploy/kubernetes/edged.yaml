# Three nodes that act as one cache. No cluster has run this file; docs/fleet.md says how to use it.
apiVersion: v1
kind: ConfigMap
metadata:
  name: edged
data:
  edged.toml: |
    origin = "http://site:8000"    # your site's service
    preserve_host = true
    capacity = "1GiB"
    # On an IPv6 cluster, write [::] here and in EDGED_ADMIN, and set EDGED_LISTEN to [::]:8080.
    mesh = "udp://0.0.0.0:7777?peers=edged-mesh"
    # An overlay network leaves less than 1500.
    mesh_mtu = 1400
    # trusted_proxies = ["10.0.0.0/8"]    # your ingress
---
# Its name resolves to every pod. A pod must hear of the purges that it missed before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: edged-mesh
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: edged}
  ports:
    - {name: mesh, port: 7777, protocol: UDP}
    - {name: streams, port: 7777, protocol: TCP}
    - {name: admin, port: 9180}
---
apiVersion: v1
kind: Service
metadata:
  name: edged
spec:
  selector: {app.kubernetes.io/name: edged}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# A node keeps its name and its data through a restart, so it comes back warm, and is not missed for long.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: edged
spec:
  serviceName: edged-mesh
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: edged}
  template:
    metadata:
      labels: {app.kubernetes.io/name: edged}
    spec:
      automountServiceAccountToken: false
      # Otherwise the services above would set variables such as EDGED_MESH_PORT.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: edged}
      containers:
        - name: edged
          image: edged:latest    # the name that you pushed
          args: [serve, --config, /etc/edged/edged.toml]
          env:
            - name: EDGED_NODE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: EDGED_ADMIN, value: "0.0.0.0:9180"}
            - {name: EDGED_DRAIN_TIMEOUT, value: 30s}
          envFrom:
            - secretRef: {name: edged}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9180}
            - {name: mesh, containerPort: 7777, protocol: UDP}
            - {name: streams, containerPort: 7777, protocol: TCP}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          # A stopping node refuses connections at once, so the service must drop it first.
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: "1", memory: 2560Mi}
            limits: {memory: 2560Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/edged, readOnly: true}
            - {name: data, mountPath: /var/lib/edged}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: edged}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 8Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: edged
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: edged}
