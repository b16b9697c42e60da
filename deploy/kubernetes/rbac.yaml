# What Spark's driver needs to start and remove executors.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: beam-spark
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: beam-spark
rules:
  - apiGroups: [""]
    resources: [pods, configmaps, services, persistentvolumeclaims]
    verbs: [create, get, list, watch, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: beam-spark
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: beam-spark}
subjects:
  - {kind: ServiceAccount, name: beam-spark}
