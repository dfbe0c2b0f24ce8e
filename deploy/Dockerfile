# From the root of the repository: docker build -f deploy/Dockerfile -t stream-lnet:0.1.0 .

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY stream_lnet stream_lnet
COPY simulators simulators
RUN python -m venv /opt/stream-lnet && /opt/stream-lnet/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/stream-lnet /opt/stream-lnet
# Compiled kernels go to /tmp, the one place that has to be writable. All state is in Kafka.
ENV PATH=/opt/stream-lnet/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
WORKDIR /tmp
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
EXPOSE 8080
ENTRYPOINT ["stream-lnet"]
CMD ["--help"]
