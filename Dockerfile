FROM python:3.11-slim

# osmium's wheel needs libexpat, which the slim image lacks.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/taptable
COPY pyproject.toml requirements.lock README.md ./
COPY pipeline pipeline
COPY sql sql
COPY dags dags
RUN pip install --no-cache-dir --constraint requirements.lock ".[celery]" \
    && useradd --create-home --uid 1000 taptable

# Compose runs this as the workspace's owner, who may have no name here and cannot write to site-packages.
ENV HOME=/tmp USER=taptable NUMBA_CACHE_DIR=/tmp/numba
USER taptable
WORKDIR /tmp
ENTRYPOINT ["taptable"]
