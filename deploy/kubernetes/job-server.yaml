# The job server, with Spark's driver in its pod and executors as pods of their own.
#
#   kubectl create secret generic beam-job-server --from-literal=ui-token="$(openssl rand -hex 16)"
#   kubectl apply -f deploy/kubernetes
#   kubectl port-forward service/beam-job-server 8099 8096
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: beam-job-server
spec:
  # One server owns one data folder.
  replicas: 1
  serviceName: beam-job-server
  selector:
    matchLabels: {app: beam-job-server}
  template:
    metadata:
      labels: {app: beam-job-server}
    spec:
      serviceAccountName: beam-spark
      # The service's own variables would start with BEAM_JOB_SERVER_, as flags do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 185
        fsGroup: 185
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: job-server
          image: beam-job-server
          imagePullPolicy: IfNotPresent
          args:
            - --job-host=0.0.0.0
            - --artifact-port=8099
            - --ui-allow-host=beam-job-server,*.svc,*.svc.cluster.local
            - --shutdown-timeout=60s
            - --log-format=json
            - --spark-master-url=k8s://https://kubernetes.default.svc
            - --conf=spark.driver.host=$(POD_IP)
            - --conf=spark.kubernetes.driver.pod.name=$(POD_NAME)
            - --conf=spark.kubernetes.namespace=$(POD_NAMESPACE)
            - --conf=spark.kubernetes.container.image=beam-spark-executor
            - --conf=spark.executor.instances=2
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: BEAM_JOB_SERVER_UI_TOKEN
              valueFrom: {secretKeyRef: {name: beam-job-server, key: ui-token}}
          ports:
            - {name: jobs, containerPort: 8099}
            - {name: ui, containerPort: 8096}
          readinessProbe:
            httpGet: {path: /readyz, port: ui}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: ui}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/beam-job-server}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: beam-job-server
spec:
  clusterIP: None
  selector: {app: beam-job-server}
  ports:
    - {name: jobs, port: 8099, appProtocol: grpc}
    - {name: ui, port: 8096, appProtocol: http}
---
# Whoever reaches the Job API can run code, so only labelled pods do. Executors dial the driver on ports of its choosing.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: beam-job-server
spec:
  podSelector:
    matchLabels: {app: beam-job-server}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {beam-client: "true"}
      ports: [{port: 8099}, {port: 8096}]
    - from:
        - podSelector:
            matchLabels: {spark-role: executor}
