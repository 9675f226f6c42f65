# Three nodes for clients that hash keys over them: kubectl apply -f deploy/kubernetes.yaml
# They are ringcached-0.ringcached:11211 to ringcached-2.ringcached:11211, and keep those names.
apiVersion: v1
kind: Service
metadata:
  name: ringcached
  labels:
    app.kubernetes.io/name: ringcached
spec:
  # The service is headless, because clients must choose the node for each key. Balancing
  # connections would scatter a key over the nodes.
  clusterIP: None
  selector:
    app.kubernetes.io/name: ringcached
  ports:
    - name: memcache
      port: 11211
      targetPort: memcache
    - name: metrics
      port: 9150
      targetPort: metrics
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringcached
  labels:
    app.kubernetes.io/name: ringcached
spec:
  serviceName: ringcached
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: ringcached
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringcached
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 11211
        runAsGroup: 11211
        # This profile blocks io_uring, so epoll serves. docs/operations.md says how to allow it.
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: ringcached
          # Build deploy/Dockerfile, push it to your registry, and name it here.
          image: ringcached:0.1.0
          command: [ringcached]
          args:
            - --memory-limit=256
            - --buffer-memory=64
            - --threads=2
            - --disable-pinning
            - --listen=$(LISTEN_ADDRESS)
            - --port=11211
            - --metrics=[$(LISTEN_ADDRESS)]:9150
          env:
            # Use "::" in an IPv6 cluster.
            - name: LISTEN_ADDRESS
              value: "0.0.0.0"
          ports:
            - name: memcache
              containerPort: 11211
            - name: metrics
              containerPort: 9150
          # The memory is --memory-limit plus --buffer-memory, plus 24 MB for the process and 40 MB
          # for the kernel's socket buffers.
          resources:
            requests:
              cpu: 500m
              memory: 384Mi
            limits:
              memory: 384Mi
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
