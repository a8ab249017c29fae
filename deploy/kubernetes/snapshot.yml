apiVersion: apps/v1
kind: Deployment
metadata:
  name: snapshot
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: volstream, app.kubernetes.io/component: snapshot}
  template:
    metadata:
      labels: {app.kubernetes.io/name: volstream, app.kubernetes.io/component: snapshot}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: snapshot
          image: volstream
          args: [snapshot]
          env:
            - {name: VOLSTREAM_INSTANCE_ID, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          envFrom:
            - configMapRef: {name: volstream}
            - secretRef: {name: volstream, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /health, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /ready, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 400Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kernels, mountPath: /var/cache/volstream}
            - {name: scratch, mountPath: /tmp}
            - {name: tls, mountPath: /etc/volstream/tls, readOnly: true}
      volumes:
        - {name: kernels, emptyDir: {}}
        - {name: scratch, emptyDir: {}}
        - {name: tls, secret: {secretName: kafka-tls, optional: true}}
