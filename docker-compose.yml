# One server on a volume:           docker compose up -d
# Two nodes behind a load balancer: docker compose --profile cluster up -d balancer
# docs/deployment.md and docs/cluster.md list the variables, which can go in a file named .env.
services:
  longhaul:
    build: .
    restart: unless-stopped
    environment:
      LONGHAUL_TOKEN: ${LONGHAUL_TOKEN:?Set LONGHAUL_TOKEN to a long random secret}
    ports:
      - "1080:1080"
    volumes:
      - data:/data

  node:
    profiles: [cluster]
    build: .
    restart: unless-stopped
    deploy:
      replicas: 2
    environment:
      LONGHAUL_TOKEN: ${LONGHAUL_TOKEN:?Set LONGHAUL_TOKEN to a long random secret}
      LONGHAUL_BEHIND_PROXY: "true"
      LONGHAUL_DATABASE_URL: postgres://longhaul:${POSTGRES_PASSWORD:-longhaul}@postgres/longhaul
      LONGHAUL_S3_BUCKET: ${LONGHAUL_S3_BUCKET:-}
      LONGHAUL_S3_ENDPOINT: ${LONGHAUL_S3_ENDPOINT:-}
      LONGHAUL_S3_REGION: ${LONGHAUL_S3_REGION:-us-east-1}
      AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:-}
      AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:-}
    depends_on:
      postgres:
        condition: service_healthy

  postgres:
    profiles: [cluster]
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: longhaul
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-longhaul}
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=longhaul]
      interval: 2s
      retries: 30
    volumes:
      - database:/var/lib/postgresql/data

  balancer:
    profiles: [cluster]
    image: nginx:stable
    restart: unless-stopped
    ports:
      - "1081:80"
    volumes:
      - ./examples/balancer.conf:/etc/nginx/conf.d/default.conf:ro
    depends_on:
      - node

volumes:
  data:
  database:
