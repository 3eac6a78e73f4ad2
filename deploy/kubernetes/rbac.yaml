# All that `discover = { kubernetes = … }` needs, for Services in the gateway's own namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: gatewright
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gatewright
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: gatewright
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: gatewright
subjects:
  - kind: ServiceAccount
    name: gatewright
