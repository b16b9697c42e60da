# The job server. From the repository's root, on an x64 or arm64 machine:
#
#   docker build -f docker/Dockerfile -t beam-job-server .
#
# Spark's driver runs in this image, so give SPARK_IMAGE the cluster's version. The server itself is the same for all.
ARG SPARK_IMAGE=apache/spark:3.5.10-scala2.12-java17-ubuntu

# The executable is also sent to executors, so it is linked against an old C library: glibc 2.31.
FROM eclipse-temurin:17-jdk-focal AS build
RUN apt-get update \
  && apt-get install -y --no-install-recommends ca-certificates clang curl zlib1g-dev \
  && rm -rf /var/lib/apt/lists/*
RUN curl -fsSL -o /tmp/dotnet-install.sh https://dot.net/v1/dotnet-install.sh \
  && bash /tmp/dotnet-install.sh --channel 10.0 --install-dir /opt/dotnet
ENV PATH=/opt/dotnet:$PATH DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1
WORKDIR /source
COPY . .
RUN scripts/publish

FROM ${SPARK_IMAGE}
USER root
RUN install -d -o 185 -g 0 -m 0770 /var/lib/beam-job-server
COPY --from=build /source/artifacts/native/ /opt/beam-job-server/
ENV PATH=/opt/beam-job-server:$PATH \
  SPARK_HOME=/opt/spark \
  BEAM_JOB_SERVER_DATA_DIR=/var/lib/beam-job-server
USER 185
VOLUME /var/lib/beam-job-server
EXPOSE 8096 8097 8098 8099
HEALTHCHECK --interval=15s --timeout=5s CMD ["beam-job-server", "health"]

# Spark's image has tini, which reaps the processes that harnesses orphan.
ENTRYPOINT ["/usr/bin/tini", "--", "beam-job-server"]
