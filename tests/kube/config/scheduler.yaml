apiVersion: kubescheduler.config.k8s.io/v1
kind: KubeSchedulerConfiguration
clientConnection: {kubeconfig: /run/k/admin.json, qps: 1000, burst: 1000}
leaderElection: {leaderElect: false}
