# The agent, its rights and the DeviceClasses. Each node also needs qos-manager: see docs/kubernetes.md.
apiVersion: v1
kind: Namespace
metadata:
  name: qos-system
  labels:
    # The agent mounts directories of the node.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: qos-kube
  namespace: qos-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: qos-kube
rules:
  - apiGroups: [resource.k8s.io]
    resources: [resourceslices]
    verbs: [list, watch, create, update, delete]
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims]
    verbs: [get]
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims/status]
    verbs: [update]
  # From 1.36 on, a device's status needs this too.
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims/driver]
    resourceNames: [qos.internal]
    verbs: ["associated-node:update"]
  # The node owns its slice, so that the two are deleted together.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: qos-kube
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: qos-kube
subjects:
  - kind: ServiceAccount
    name: qos-kube
    namespace: qos-system
---
# RBAC cannot hold an agent to its own slices. A pod's token names its node, so this can.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: qos-kube
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [resource.k8s.io]
        apiVersions: [v1]
        resources: [resourceslices]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: agent
      expression: request.userInfo.username == "system:serviceaccount:qos-system:qos-kube"
  variables:
    - name: slice
      expression: '(request.operation == "DELETE" ? oldObject : object).spec'
    - name: node
      expression: variables.slice.?nodeName.orValue("")
  validations:
    - expression: >-
        variables.slice.driver == "qos.internal" && variables.node in
        request.userInfo.?extra[?"authentication.kubernetes.io/node-name"].orValue([variables.node])
      message: qos-kube may change only the slices of its own driver and node
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: qos-kube
spec:
  policyName: qos-kube
  validationActions: [Deny]
---
# The scheduler of Kubernetes 1.34.3 crashes on a request for several shares of a device, each time it starts.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: qos-kube-claims
spec:
  # It sees every driver's claims, so one that it cannot read must pass.
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - apiGroups: [resource.k8s.io]
        apiVersions: [v1]
        resources: [resourceclaims, resourceclaimtemplates]
        operations: [CREATE]
  variables:
    - name: claim
      expression: 'has(dyn(object.spec).spec) ? dyn(object.spec).spec : dyn(object.spec)'
  validations:
    - expression: >-
        variables.claim.devices.requests.all(one,
          (has(one.exactly) ? [one.exactly] : one.?firstAvailable.orValue([])).all(asked,
            !(asked.?deviceClassName.orValue("") in ["bandwidth", "bandwidth-guaranteed"]) ||
            asked.?count.orValue(1) <= 1))
      message: a request for bandwidth cannot have a count above 1; ask for a higher rate instead
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: qos-kube-claims
spec:
  policyName: qos-kube-claims
  validationActions: [Deny]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: qos-kube
  namespace: qos-system
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: qos-kube
  template:
    metadata:
      labels:
        app.kubernetes.io/name: qos-kube
    spec:
      serviceAccountName: qos-kube
      priorityClassName: system-node-critical
      # It listens on no port. This lets it start before the pods' network does.
      hostNetwork: true
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: qos-kube
          image: localhost/qos-kube:0.1.0
          imagePullPolicy: IfNotPresent
          command: [qos-kube, --node, $(NODE_NAME)]
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          # The manager, the kubelet and the runtime each ask for root, but for no capability.
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: manager, mountPath: /run/qos, readOnly: true}
            - {name: nri, mountPath: /var/run/nri, readOnly: true}
            - {name: registry, mountPath: /var/lib/kubelet/plugins_registry}
            - {name: state, mountPath: /var/lib/kubelet/plugins/qos.internal}
      # Directories and not sockets, which their servers make anew when they restart.
      volumes:
        - name: manager
          hostPath: {path: /run/qos, type: DirectoryOrCreate}
        - name: nri
          hostPath: {path: /var/run/nri, type: DirectoryOrCreate}
        - name: registry
          hostPath: {path: /var/lib/kubelet/plugins_registry, type: Directory}
        - name: state
          hostPath: {path: /var/lib/kubelet/plugins/qos.internal, type: DirectoryOrCreate}
---
apiVersion: resource.k8s.io/v1
kind: DeviceClass
metadata:
  name: bandwidth
spec:
  selectors:
    - cel:
        expression: device.driver == "qos.internal"
---
apiVersion: resource.k8s.io/v1
kind: DeviceClass
metadata:
  name: bandwidth-guaranteed
spec:
  selectors:
    - cel:
        expression: device.driver == "qos.internal" && device.attributes["qos.internal"].guaranteed
  config:
    - opaque:
        driver: qos.internal
        parameters:
          service: guaranteed
