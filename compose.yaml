# docker compose up --build, then open http://127.0.0.1:6006
services:
  trainer:
    build: &build
      context: .
      args:
        # Empty for CUDA 13, or for instance: TORCH_BUILD=cu126 docker compose up --build
        TORCH_BUILD: ${TORCH_BUILD:-}
        # Names of extras, for instance: EXTRAS=atari,games docker compose up --build
        EXTRAS: ${EXTRAS:-}
    # A fixed folder and resume=auto make every start continue the same run.
    command: ["hydra.run.dir=/outputs/run", "resume=auto", "device=cuda"]
    # A finished run exits with 0 and stays down. The limit keeps a mistyped key from looping.
    restart: on-failure:5
    # Time to write the last checkpoint, with its replay.
    stop_grace_period: 2m
    volumes:
      - outputs:/outputs
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  tensorboard:
    build: *build
    # It listens on the container's interfaces; the host publishes it on loopback alone.
    entrypoint: ["tensorboard", "--logdir", "/outputs", "--host", "0.0.0.0", "--port", "6006"]
    restart: unless-stopped
    ports:
      - "127.0.0.1:6006:6006"
    volumes:
      - outputs:/outputs:ro

volumes:
  outputs:
