# From the project's root: docker build -f deploy/Dockerfile -t volstream:0.1.0 .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md ./
COPY shared shared
COPY services services
# As constraints, the lock file fixes every version and leaves out the tools for development.
RUN pip install --no-cache-dir uv \
    && python -m venv /opt/volstream \
    && uv pip install --no-cache --compile-bytecode --python /opt/volstream/bin/python --constraints requirements.lock .

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home volstream \
    && install -d -o volstream -g volstream /var/cache/volstream
COPY --from=build /opt/volstream /opt/volstream
# Kernels are compiled at the first start, for the processor at hand. A volume on the cache keeps them.
ENV PATH=/opt/volstream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/volstream \
    VOLSTREAM_METRICS_HOST=0.0.0.0 \
    VOLSTREAM_METRICS_PORT=9464 \
    VOLSTREAM_DASHBOARD__HOST=0.0.0.0 \
    VOLSTREAM_STARTUP_TIMEOUT_SECONDS=120
USER 10001
EXPOSE 9464 8050
HEALTHCHECK --interval=15s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as http; http.urlopen('http://127.0.0.1:9464/health', timeout=5)"]
ENTRYPOINT ["volstream"]
CMD ["--help"]
