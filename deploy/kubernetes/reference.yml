# Publishes the files of a ConfigMap named reference, which you make. Name each of them in the arguments.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: reference
spec:
  suspend: true
  schedule: "0 8 * * 1-5"
  timeZone: America/New_York
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 600
      template:
        metadata:
          labels: {app.kubernetes.io/name: volstream, app.kubernetes.io/component: reference}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: reference
              image: volstream
              args: [feed, reference, /reference/rates.csv, /reference/dividends.csv]
              envFrom:
                - configMapRef: {name: volstream}
                - secretRef: {name: volstream, optional: true}
              resources:
                requests: {cpu: 250m, memory: 400Mi}
                limits: {memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: files, mountPath: /reference, readOnly: true}
                - {name: kernels, mountPath: /var/cache/volstream}
                - {name: scratch, mountPath: /tmp}
                - {name: tls, mountPath: /etc/volstream/tls, readOnly: true}
          volumes:
            - {name: files, configMap: {name: reference}}
            - {name: kernels, emptyDir: {}}
            - {name: scratch, emptyDir: {}}
            - {name: tls, secret: {secretName: kafka-tls, optional: true}}
