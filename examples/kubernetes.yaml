# PostgreSQL on a mount of its node's, with the client library. On that node, give
# /srv/db to user 999, who is postgres in this image, and mount before the kubelet starts:
#   dbcachefs mount --daemon --cache-size 4GiB --page-size 8KiB --clients 999 /srv/db
# Then label the node with dbcachefs=db, and create the secret db with the key password.
apiVersion: v1
kind: Pod
metadata:
  name: db
spec:
  nodeSelector:
    dbcachefs: db
  securityContext:
    runAsUser: 999
    runAsGroup: 999
    seccompProfile:
      type: RuntimeDefault
  containers:
    - name: postgres
      image: postgres:17
      securityContext:
        allowPrivilegeEscalation: false
        capabilities:
          drop: [ALL]
      env:
        - name: LD_PRELOAD
          value: /usr/local/lib/libdbcachefs.so
        - name: POSTGRES_PASSWORD
          valueFrom:
            secretKeyRef: {name: db, key: password}
      volumeMounts:
        - {name: data, mountPath: /var/lib/postgresql/data}
        - {name: sockets, mountPath: /run/dbcachefs, readOnly: true}
        - {name: library, mountPath: /usr/local/lib/libdbcachefs.so, readOnly: true}
  volumes:
    - name: data
      hostPath: {path: /srv/db, type: Directory}
    - name: sockets
      hostPath: {path: /run/dbcachefs, type: Directory}
    - name: library
      hostPath: {path: /usr/lib/libdbcachefs.so, type: File}
