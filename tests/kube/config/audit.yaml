# The API server logs each request of the deployed agent, and no other.
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
  - level: Metadata
    users: ["system:serviceaccount:qos-system:qos-kube"]
