# Three nodes. docs/deploy.md says how to make the image and the Secret.
apiVersion: v1
kind: Service
metadata:
  name: meshhost-peers
spec:
  clusterIP: None
  # A node is not ready without a quorum, so peers must find it before it is.
  publishNotReadyAddresses: true
  selector: {app: meshhost}
  ports:
    - {name: peer, port: 7701, targetPort: peer}
---
apiVersion: v1
kind: Service
metadata:
  name: meshhost
spec:
  selector: {app: meshhost}
  ports:
    - {name: http, port: 7700, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: meshhost
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: meshhost}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: meshhost
spec:
  serviceName: meshhost-peers
  replicas: 3
  # In order, pod 1 would wait for pod 0 to be ready, and pod 0 for a quorum.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: meshhost}
  template:
    metadata:
      labels: {app: meshhost}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app: meshhost}
      containers:
        - name: meshhost
          image: meshhost:local
          command: [meshhost, serve]
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            # The volume's root belongs to root, so the node makes a folder of its own.
            - {name: MESHHOST_DATA, value: /data/node}
            - {name: MESHHOST_PEER_LISTEN, value: "0.0.0.0:7701"}
            - {name: MESHHOST_ADVERTISE, value: "$(POD).meshhost-peers:7701"}
            - {name: MESHHOST_JOIN, value: "meshhost-0.meshhost-peers:7701,meshhost-1.meshhost-peers:7701,meshhost-2.meshhost-peers:7701"}
            # Those three form the cluster once all are there and empty. Any other empty pod joins it.
            - {name: MESHHOST_BOOTSTRAP_EXPECT, value: "3"}
            # A pod that is told to stop serves on for this long, until the Service has dropped it.
            - {name: MESHHOST_SHUTDOWN_DELAY, value: 5s}
            # To encrypt the stores, put node.key in the Secret meshhost-files and uncomment this,
            # both before the first start.
            # - {name: MESHHOST_KEY_FILE, value: /etc/meshhost/node.key}
            - name: MESHHOST_TOKEN
              valueFrom:
                secretKeyRef: {name: meshhost, key: token}
            - name: MESHHOST_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: meshhost, key: cluster-secret}
          ports:
            - {name: http, containerPort: 7700}
            - {name: peer, containerPort: 7701}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: files, mountPath: /etc/meshhost, readOnly: true}
      volumes:
        # The files belong to root, and the node reads them as a member of fsGroup.
        - name: files
          secret: {secretName: meshhost-files, optional: true, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
