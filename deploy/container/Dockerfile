# From the project's root: docker build -f deploy/container/Dockerfile -t steadyloop .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY controller controller
COPY plant_emulator plant_emulator
COPY steadyloop steadyloop
RUN python -m venv /opt/steadyloop && /opt/steadyloop/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
# A new volume takes its owner from the folder that it covers.
RUN groupadd --gid 10001 steadyloop \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /data steadyloop \
    && install -d -o 10001 -g 10001 -m 0750 /data /keys
COPY --from=build /opt/steadyloop /opt/steadyloop
ENV PATH=/opt/steadyloop/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
EXPOSE 4841 8080
ENTRYPOINT ["steadyloop"]
CMD ["run", "/etc/steadyloop/steadyloop.toml"]
