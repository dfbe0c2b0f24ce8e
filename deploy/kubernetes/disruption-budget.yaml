apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stream-lnet
  labels: {app.kubernetes.io/name: stream-lnet}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: stream-lnet}
