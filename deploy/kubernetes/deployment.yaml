apiVersion: apps/v1
kind: Deployment
metadata:
  name: gatewright
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: gatewright
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gatewright
    spec:
      serviceAccountName: gatewright
      # More than server.drain-delay and server.drain-timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: gatewright
      containers:
        - name: gatewright
          image: gatewright
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9901 }
          env:
            - name: ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: gatewright, key: admin-token }
            - name: REDIS_URL
              valueFrom:
                secretKeyRef: { name: gatewright, key: redis-url }
          # Plugins are compiled before anything listens.
          startupProbe:
            httpGet: { path: /actuator/health/liveness, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /actuator/health/readiness, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /actuator/health/liveness, port: admin }
            timeoutSeconds: 5
          # A core for each of server.workers, and room beside server.limits.plugin-memory.
          resources:
            requests: { cpu: "2", memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # Without subPath, which would keep changes from arriving.
            - { name: config, mountPath: /etc/gatewright, readOnly: true }
            - { name: data, mountPath: /var/lib/gatewright }
            - { name: cache, mountPath: /var/cache/gatewright }
      volumes:
        - name: config
          configMap: { name: gatewright }
        # Lost with the pod. An outbox needs a StatefulSet, with a volume for each pod.
        - name: data
          emptyDir: {}
        # On disk an emptyDir lacks the sticky bit, and the gateway would not trust its cache.
        - name: cache
          emptyDir: { medium: Memory, sizeLimit: 256Mi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gatewright
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: gatewright
