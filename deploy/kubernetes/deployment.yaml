apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-lnet
  labels: {app.kubernetes.io/name: stream-lnet}
spec:
  # With one network, one pod works and one stands by. State is in Kafka, so no pod needs a volume or a stable name.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: stream-lnet}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-lnet}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set STREAM_LNET_PORT and more for the Service of this name, among our settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45  # SIGTERM writes a last checkpoint
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: stream-lnet}
      containers:
        - name: stream-lnet
          image: stream-lnet
          args: [run, --http-host, 0.0.0.0, --http-port, "8080"]
          envFrom:
            - configMapRef: {name: stream-lnet}
            - secretRef: {name: stream-lnet, optional: true}  # such as STREAM_LNET_SASL_PASSWORD
          env:
            # The libraries would otherwise start a thread for each core of the node.
            - {name: NUMBA_NUM_THREADS, value: "2"}
            - {name: POLARS_MAX_THREADS, value: "2"}
            - {name: OPENBLAS_NUM_THREADS, value: "2"}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 36
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
