# Five nodes, one of which takes the coordinator's role. docs/operations.md says how to make the
# image and the Secret.
apiVersion: v1
kind: Service
metadata:
  name: gossipd-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a node is ready only once it has found the others here
  selector:
    app.kubernetes.io/name: gossipd
  ports:
    - {name: gossip-udp, port: 7950, protocol: UDP}
    - {name: gossip-tcp, port: 7950, protocol: TCP}
---
apiVersion: v1
kind: Service
metadata:
  name: gossipd
spec:
  sessionAffinity: ClientIP # so that a client reads its own writes
  selector:
    app.kubernetes.io/name: gossipd
  ports:
    - {name: api, port: 7951}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gossipd
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: gossipd
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gossipd
spec:
  serviceName: gossipd-peers
  replicas: 5
  podManagementPolicy: Parallel # the first pod alone would wait for peers for ever
  selector:
    matchLabels:
      app.kubernetes.io/name: gossipd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gossipd
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 7950
        runAsGroup: 7950
        fsGroup: 7950
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: gossipd
      containers:
        - name: gossipd
          image: gossipd:0.2.0 # put your registry's name for it here
          args: [node]
          env:
            - name: GOSSIPD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: GOSSIPD_BIND, value: "0.0.0.0:7950"}
            - {name: GOSSIPD_JOIN, value: "gossipd-peers:7950"}
            - {name: GOSSIPD_API, value: "0.0.0.0:7951"}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: GOSSIPD_API_HOST # change cluster.local if your cluster has another domain
              value: "gossipd.$(NAMESPACE),gossipd-peers.$(NAMESPACE),\
                *.gossipd-peers,*.gossipd-peers.$(NAMESPACE),*.svc,*.svc.cluster.local"
            - {name: GOSSIPD_DATA, value: /data/node}
            - {name: GOSSIPD_KEY_FILE, value: /secrets/cluster.key}
            - {name: GOSSIPD_API_TOKEN_FILE, value: /secrets/api.token}
          ports:
            - {name: gossip-udp, containerPort: 7950, protocol: UDP}
            - {name: gossip-tcp, containerPort: 7950, protocol: TCP}
            - {name: api, containerPort: 7951}
          lifecycle:
            preStop: # the Service sends requests here for a moment after the pod is told to stop
              exec: {command: [sleep, "5"]}
          startupProbe: # a large store is checked before the API answers
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: api}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: secrets
          secret: {secretName: gossipd, defaultMode: 0440}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
