# The admin port is left out on purpose.
apiVersion: v1
kind: Service
metadata:
  name: gatewright
spec:
  selector:
    app.kubernetes.io/name: gatewright
  ports:
    - { name: http, port: 80, targetPort: http }
