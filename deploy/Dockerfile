# From the top of the repository: docker build -f deploy/Dockerfile -t gossipd .
# The base is any Debian image with Python 3.11 or later and its venv module.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
COPY . /source
RUN python3 -m venv /opt/gossipd \
    && /opt/gossipd/bin/pip install --no-cache-dir --quiet /source \
    && /opt/gossipd/bin/pip uninstall --quiet --yes pip setuptools \
    && install /source/deploy/compose-start.sh /opt/gossipd/bin/compose-start \
    && install /source/deploy/ready.sh /opt/gossipd/bin/ready

FROM ${BASE_IMAGE}
# A new volume takes the owner and the mode of the directory that it is mounted on.
RUN useradd --uid 7950 --user-group --home-dir /data --shell /usr/sbin/nologin gossipd \
    && install -d -o gossipd -g gossipd -m 0700 /data /secrets
COPY --from=build /opt/gossipd /opt/gossipd
ENV PATH=/opt/gossipd/bin:$PATH
USER 7950:7950
WORKDIR /data
EXPOSE 7950/udp 7950/tcp 7951/tcp
HEALTHCHECK --interval=5s --timeout=4s --start-period=60s CMD ["ready"]
ENTRYPOINT ["gossipd"]
CMD ["--help"]
