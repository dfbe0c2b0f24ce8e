# Headless: each pod has its own page and metrics, so there is nothing to balance.
apiVersion: v1
kind: Service
metadata:
  name: stream-lnet
  labels: {app.kubernetes.io/name: stream-lnet}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a pod that has lost Kafka must still be scraped
  selector: {app.kubernetes.io/name: stream-lnet}
  ports:
    - {name: http, port: 8080, targetPort: http}
