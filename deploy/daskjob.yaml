# One job on a cluster of its own, for the Dask Kubernetes operator. See docs/clusters.md.
# Set the image (three times) and the two URLs. Keys come from the secret dlsddr-storage.
#
#   kubectl apply -f deploy/daskjob.yaml
#   kubectl logs -f dlsddr-runner
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dlsddr
spec:
  job:
    spec:
      restartPolicy: Never
      containers:
        - name: job
          image: registry.example.org/dlsddr:0.1.0
          args:
            - dlsddr
            - cluster
            - s3://my-bucket/points.zarr
            - s3://my-bucket/clusters.zarr
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
          env:
            # The scheduler's pod may start after this one.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 600s
          envFrom:
            - secretRef: {name: dlsddr-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: registry.example.org/dlsddr:0.1.0
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=2
                - --memory-limit=2GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              envFrom:
                - secretRef: {name: dlsddr-storage, optional: true}
              resources:
                requests: {cpu: "2", memory: 2304Mi}
                limits: {memory: 2304Mi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: registry.example.org/dlsddr:0.1.0
              args:
                - dask
                - scheduler
                - --host=0.0.0.0
                - --port=8786
                # The operator asks here which workers it may retire.
                - --dashboard-address=0.0.0.0:8787
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dlsddr
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
