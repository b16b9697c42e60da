# A Spark worker or executor that can run Python pipelines in the PROCESS environment:
#
#   docker build -f docker/executor.Dockerfile -t beam-spark-executor docker
#
# BEAM_IMAGE must have the Python and Beam versions that submit jobs. It brings the SDK, and its boot program at /opt/apache/beam/boot.
ARG SPARK_IMAGE=apache/spark:3.5.10-scala2.12-java17-ubuntu
ARG BEAM_IMAGE=apache/beam_python3.12_sdk:2.76.0

FROM ${SPARK_IMAGE} AS spark

FROM ${BEAM_IMAGE}
RUN apt-get update \
  && apt-get install -y --no-install-recommends libnss-wrapper procps tini \
  && rm -rf /var/lib/apt/lists/* \
  && useradd --uid 185 --create-home spark \
  && test -x /opt/apache/beam/boot
COPY --from=spark /opt/java/openjdk /opt/java/openjdk
COPY --from=spark --chown=185 /opt/spark /opt/spark
COPY --from=spark /opt/entrypoint.sh /opt/decom.sh /opt/
ENV JAVA_HOME=/opt/java/openjdk \
  SPARK_HOME=/opt/spark \
  PATH=/opt/java/openjdk/bin:$PATH
USER 185
WORKDIR /opt/spark/work-dir
ENTRYPOINT ["/opt/entrypoint.sh"]
