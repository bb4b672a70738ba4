FROM python:3.11.13-slim-bookworm AS build
# Kernels for a generic processor, so that the cache is good wherever the image runs.
ENV NUMBA_CPU_NAME=generic
WORKDIR /src
COPY pyproject.toml README.md ./
COPY protocol protocol
COPY service service
RUN python -m venv /opt/navwatch
RUN /opt/navwatch/bin/pip install --no-cache-dir ".[logs]"
RUN /opt/navwatch/bin/navwatch compile && chmod -R a+rX /opt/navwatch

FROM python:3.11.13-slim-bookworm
ENV PATH=/opt/navwatch/bin:$PATH NUMBA_CPU_NAME=generic
ENV NAVWATCH_STATE_DIRECTORY=/var/lib/navwatch NAVWATCH_HTTP_LISTEN=0.0.0.0:9464
COPY --from=build /opt/navwatch /opt/navwatch
RUN useradd --system --uid 10001 navwatch && install -d -o navwatch /var/lib/navwatch
USER 10001
VOLUME /var/lib/navwatch
EXPOSE 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/healthy', timeout=4)"]
ENTRYPOINT ["navwatch"]
CMD ["run"]
