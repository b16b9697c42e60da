# A small cluster on one machine:
#
#   docker compose -f docker/compose.yaml up --build
#   python pipeline.py --runner=PortableRunner --job_endpoint=localhost:8099 \
#     --environment_type=EXTERNAL --environment_config=pool:50000
#
# The pipeline's files belong under /data, which is the pool's volume.
name: beam

x-spark: &spark
  image: beam-spark-executor
  build:
    context: .
    dockerfile: executor.Dockerfile
  networks: [cluster]

services:
  master:
    <<: *spark
    hostname: master
    command: [/opt/spark/bin/spark-class, org.apache.spark.deploy.master.Master, --host, master]
    ports: ["127.0.0.1:8080:8080"]

  worker:
    <<: *spark
    # The pool's harnesses dial the worker by this name.
    hostname: worker
    command: [/opt/spark/bin/spark-class, org.apache.spark.deploy.worker.Worker, "spark://master:7077"]
    depends_on: [master]

  pool:
    image: apache/beam_python3.12_sdk:2.76.0
    command: [--worker_pool]
    volumes: ["data:/data"]
    networks: [cluster]

  job-server:
    image: beam-job-server
    build:
      context: ..
      dockerfile: docker/Dockerfile
    hostname: job-server
    command:
      - --job-host=0.0.0.0
      - --spark-master-url=spark://master:7077
      - --conf=spark.driver.host=job-server
      - --fn-api-host=0.0.0.0
    ports: ["127.0.0.1:8096:8096", "127.0.0.1:8098:8098", "127.0.0.1:8099:8099"]
    volumes: ["history:/var/lib/beam-job-server"]
    stop_grace_period: 30s
    depends_on: [master]
    networks: [cluster]

networks:
  cluster:
    driver: bridge

volumes:
  data:
  history:
