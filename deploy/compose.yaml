# A scheduler, workers, an S3 store and a notebook on one machine. See docs/clusters.md.
#
#   export DLSDDR_S3_KEY=dlsddr DLSDDR_S3_SECRET=$(openssl rand -hex 16)
#   export JUPYTER_TOKEN=$(openssl rand -hex 16)
#   docker build -f deploy/Dockerfile -t dlsddr .
#   docker compose -f deploy/compose.yaml up --detach --scale worker=4
name: dlsddr

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${DLSDDR_S3_KEY:?choose a key for the store}
  AWS_SECRET_ACCESS_KEY: ${DLSDDR_S3_SECRET:?choose a secret for the store}

x-environment: &environment
  <<: *keys
  AWS_ENDPOINT_URL: http://store:8333
  AWS_EC2_METADATA_DISABLED: "true"

x-dlsddr: &dlsddr
  image: dlsddr
  pull_policy: never
  init: true
  environment: *environment

services:
  store:
    image: chrislusf/seaweedfs:4.48
    entrypoint: [weed]
    # Only S3 asks for a key, so only S3 listens beyond the container.
    command:
      - server
      - -dir=/data
      - -master.telemetry=false
      - -master.volumeSizeLimitMB=1024
      - -volume.max=0
      - -ip=127.0.0.1
      - -ip.bind=127.0.0.1
      - -s3
      - -s3.ip.bind=0.0.0.0
      - -s3.port=8333
      - -s3.port.iceberg=0
      - -s3.port.lance=0
    environment: *keys
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["store:/data"]

  bucket:
    <<: *dlsddr
    command: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('dlsddr', exist_ok=True)"]
    depends_on: [store]
    restart: on-failure

  scheduler:
    <<: *dlsddr
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *dlsddr
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=1
      - --memory-limit=1GiB
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    depends_on: [scheduler]
    restart: unless-stopped
    deploy:
      replicas: 2

  notebook:
    <<: *dlsddr
    command: [jupyter, lab, --ip=0.0.0.0, --port=8888, --no-browser]
    environment:
      <<: *environment
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:?choose a token for the notebook}
    depends_on: [scheduler]
    ports: ["127.0.0.1:8888:8888"]
    volumes: ["notebooks:/home/dlsddr"]

  # docker compose -f deploy/compose.yaml run --rm job
  job:
    <<: *dlsddr
    profiles: [job]
    command:
      - dlsddr
      - cluster
      - s3://dlsddr/points.zarr
      - s3://dlsddr/clusters.zarr
      - --scheduler=tcp://scheduler:8786
    # Not on the workers, or Compose would scale them back to their replicas.
    depends_on: [scheduler, store]

volumes:
  store:
  notebooks:
