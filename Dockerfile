# docker build -t softq-torch .
# docker run --gpus all -v "$PWD/outputs:/outputs" softq-torch experiment=acrobot

# PyTorch's wheels bring their own CUDA libraries, and the host brings the driver.
FROM python:3.11-slim-bookworm

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

# compile=true needs a C++ compiler, and a video of MuJoCo needs EGL.
# Debian drops superseded versions, so a pin would break.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libegl1 libgl1-mesa-dri libopengl0 \
    && rm -rf /var/lib/apt/lists/*

# From what changes least to what changes most: PyTorch, the other dependencies, the code.
WORKDIR /opt/softq_torch
COPY constraints.txt ./
# Empty is PyTorch's default build, for CUDA 13. Others: --build-arg TORCH_BUILD=cu126, or cpu.
# PyTorch's index may lack our pins of its dependencies, so the next step applies those.
ARG TORCH_BUILD=""
# hadolint ignore=DL3013
RUN if [ -z "$TORCH_BUILD" ]; then set -- --constraint constraints.txt; \
    else set -- --index-url "https://download.pytorch.org/whl/$TORCH_BUILD"; fi \
    && pip install "$@" "$(grep '^torch==' constraints.txt)"

# Names of extras, with commas between them: --build-arg EXTRAS=atari,joblib
ARG EXTRAS=""
COPY pyproject.toml ./
RUN python -c "import sys, tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
extras = [project['optional-dependencies'][name] for name in sys.argv[1].split(',') if name]; \
print(*sum(extras, project['dependencies']), sep='\n')" "$EXTRAS" > requirements.txt \
    && pip install --constraint constraints.txt --requirement requirements.txt

COPY README.md LICENSE ./
COPY conf conf
COPY softq_torch softq_torch
RUN pip install --no-deps . \
    && install --directory --mode 1777 /outputs /workspace

# A --user may have no entry in /etc/passwd, where libraries would look for its name and its home.
ENV HOME=/tmp USER=softq SOFTQ_OUTPUTS=/outputs PYTHONUNBUFFERED=1
# On the volume, so that what is compiled outlives the container.
ENV SOFTQ_CACHE=/outputs/.cache
ENV NVIDIA_DRIVER_CAPABILITIES=compute,graphics,utility
USER 1000:1000
# Modules mounted here can be imported, as in env.id=module:Id.
WORKDIR /workspace

# No shell stands in between, so docker stop's SIGTERM reaches Python, which saves a checkpoint.
ENTRYPOINT ["python", "-m", "softq_torch.train"]
