# Airflow on Celery workers, with PostgreSQL and Redis. docs/operations.md lists the variables to set.
name: taptable

x-airflow: &airflow
  build: .
  image: taptable
  user: "${TAPTABLE_UID:?the id of the user who owns the workspace}:${TAPTABLE_GID:?and of their group}"
  init: true
  restart: unless-stopped
  entrypoint: [taptable, airflow, "${TAPTABLE_WORKSPACE:?the absolute path of the workspace}", --]
  environment: &environment
    AIRFLOW__CORE__EXECUTOR: CeleryExecutor
    AIRFLOW__CORE__PARALLELISM: "${TAPTABLE_WORKERS:-2}"
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?}@postgres:5432/airflow
    AIRFLOW__CELERY__RESULT_BACKEND: db+postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?}@postgres:5432/airflow
    AIRFLOW__CELERY__BROKER_URL: redis://:${REDIS_PASSWORD:?}@redis:6379/0
    TAPTABLE_SECRET: "${TAPTABLE_SECRET:-}"
  # The warehouse's views name their files by absolute paths, so these are the same inside and out.
  volumes:
    - "${TAPTABLE_WORKSPACE}:${TAPTABLE_WORKSPACE}"
    - "${TAPTABLE_INPUTS:?the folder that holds the feed and the taps}:${TAPTABLE_INPUTS}:ro"
  depends_on:
    api-server: { condition: service_healthy }
    redis: { condition: service_healthy }

x-patient: &patient
  interval: 30s
  timeout: 30s
  retries: 5
  start_period: 120s

services:
  postgres:
    image: postgres:16
    user: postgres
    restart: unless-stopped
    environment:
      POSTGRES_USER: airflow
      POSTGRES_DB: airflow
      POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?a password of letters and digits}"
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --username, airflow]
      interval: 5s
      retries: 12

  redis:
    image: redis:7
    user: redis
    restart: unless-stopped
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?a password of letters and digits}"]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD}"
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep PONG]
      interval: 5s
      retries: 12

  api-server:
    <<: *airflow
    command: [api-server]
    environment:
      <<: *environment
      AIRFLOW__API__HOST: 0.0.0.0 # within the container; the host has it on loopback alone
      AIRFLOW__API__PORT: "8080"
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *patient
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/api/v2/version')"]

  scheduler:
    <<: *airflow
    command: [scheduler]
    healthcheck:
      <<: *patient
      test: [CMD, airflow, jobs, check, --job-type, SchedulerJob, --local]

  dag-processor:
    <<: *airflow
    command: [dag-processor]
    healthcheck:
      <<: *patient
      test: [CMD, airflow, jobs, check, --job-type, DagProcessorJob, --local]

  triggerer:
    <<: *airflow
    command: [triggerer]
    healthcheck:
      <<: *patient
      test: [CMD, airflow, jobs, check, --job-type, TriggererJob, --local]

  worker:
    <<: *airflow
    command: [celery, worker]
    deploy:
      replicas: "${TAPTABLE_WORKERS:-2}"
    healthcheck:
      <<: *patient
      test: [CMD-SHELL, 'celery --app airflow.providers.celery.executors.celery_executor.app inspect ping --destination "celery@$$(hostname)"']

volumes:
  postgres:
