# Any image with Python 3.11 or later and its venv module.
ARG BASE_IMAGE=python:3.11-slim-bookworm
ARG BUILD_IMAGE=${BASE_IMAGE}

FROM ${BUILD_IMAGE} AS build
# Only this stage needs a C compiler. BUILD_IMAGE is for a base that lacks apt or Python's headers.
RUN command -v gcc || { apt-get update -qq && apt-get install -y -qq --no-install-recommends gcc libc6-dev; }
# The dependencies come first, so that a change to the source does not install them again.
COPY pyproject.toml /src/
RUN python3 -m venv /opt/edged \
 && python3 -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
    < /src/pyproject.toml > /src/requirements.txt \
 && /opt/edged/bin/pip install --quiet --no-cache-dir --disable-pip-version-check --requirement /src/requirements.txt
COPY . /src/
ARG CFLAGS
RUN /opt/edged/bin/pip install --quiet --no-cache-dir --disable-pip-version-check --no-deps /src \
 && /opt/edged/bin/edged --version | grep -F '(compiled)' \
 && install -m 644 /src/deploy/healthcheck.py /opt/edged/

FROM ${BASE_IMAGE}
# The import leaves bytecode that the official image lacks, and that each health check would compile again.
RUN install -d -o 10001 -g 10001 /var/lib/edged && python3 -Ic 'import asyncio, http.client, encodings.idna'
# `docker stop` kills after 10 s, and the cache is saved after the drain.
ENV PATH=/opt/edged/bin:$PATH \
    HOME=/tmp \
    EDGED_LISTEN=0.0.0.0:8080 \
    EDGED_DATA_DIR=/var/lib/edged \
    EDGED_DRAIN_TIMEOUT=5s
USER 10001:10001
VOLUME /var/lib/edged
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m CMD ["python3", "-IS", "/opt/edged/healthcheck.py"]
ENTRYPOINT ["edged"]
CMD ["serve"]
COPY --from=build /opt/edged /opt/edged
