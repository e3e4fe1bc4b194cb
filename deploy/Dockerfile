# One image for the command, the scheduler, the workers and the notebook, so that versions agree.
# From the repository's root: docker build -f deploy/Dockerfile -t dlsddr .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY dlsddr /src/dlsddr
RUN pip install --no-cache-dir "/src[s3,gcs,formats,notebook]" \
    && useradd --create-home --uid 1000 dlsddr

USER 1000
WORKDIR /home/dlsddr

# Dask owns the cores.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
# Workers keep freed arrays for the next block, instead of faulting them in again.
ENV MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432

# The kernels are compiled for any processor with AVX2. On ARM, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/home/dlsddr/.cache/dlsddr
COPY deploy/warm_up.py /src/
RUN python /src/warm_up.py

CMD ["dlsddr", "--help"]
