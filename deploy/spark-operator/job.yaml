# A job jar on S3, run by the Spark operator with no job server. It uses the service account of ../kubernetes/rbac.yaml.
#
#   python pipeline.py --runner=PortableRunner --job_endpoint=localhost:8099 --output_executable_path=/tmp/job.jar \
#     --environment_type=PROCESS --environment_options=process_command=/opt/apache/beam/boot
#   aws s3 cp /tmp/job.jar s3://my-bucket/jobs/job.jar
#   kubectl apply -f deploy/spark-operator/job.yaml
apiVersion: sparkoperator.k8s.io/v1beta2
kind: SparkApplication
metadata:
  name: beam-job
spec:
  type: Java
  mode: cluster
  sparkVersion: 3.5.10
  image: beam-spark-executor
  imagePullPolicy: IfNotPresent
  mainClass: org.apache.beam.runners.spark.SparkPipelineRunner
  mainApplicationFile: s3a://my-bucket/jobs/job.jar
  arguments:
    - --memory-limit=512m
  deps:
    # The version of the Hadoop client in this Spark.
    packages: ["org.apache.hadoop:hadoop-aws:3.3.4"]
  sparkConf:
    spark.jars.ivy: /tmp/ivy
    # The folder must exist. Give the history server the same one, as spark.history.fs.logDirectory.
    spark.eventLog.enabled: "true"
    spark.eventLog.dir: s3a://my-bucket/spark-events
    spark.eventLog.rolling.enabled: "true"
    # Kubernetes has no shuffle service, so an executor is kept while its output is needed.
    spark.dynamicAllocation.shuffleTracking.enabled: "true"
  dynamicAllocation:
    enabled: true
    initialExecutors: 1
    minExecutors: 1
    maxExecutors: 20
  # A streaming job whose checkpoint_dir is on S3 resumes.
  restartPolicy:
    type: OnFailure
    onFailureRetries: 3
    onFailureRetryInterval: 30
    onSubmissionFailureRetries: 3
    onSubmissionFailureRetryInterval: 30
  driver:
    cores: 1
    memory: 1g
    memoryOverhead: 1g
    serviceAccount: beam-spark
    envFrom: &credentials
      - secretRef: {name: aws-credentials}
  executor:
    cores: 4
    memory: 1g
    # The worker and four Python harnesses live here, outside the heap.
    memoryOverhead: 4g
    envFrom: *credentials
