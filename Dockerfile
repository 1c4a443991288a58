# Any Debian-based image with Python 3.11 or later, and pip.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
LABEL flyprac.stage=build
WORKDIR /src
COPY . .
# A build with no network brings its own ./wheels, made by the same script.
RUN if [ ! -d wheels ]; then \
        apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
        && python3 deploy/docker/build_wheels.py wheels; \
    fi
RUN python3 -m pip install --quiet --no-index --no-deps --target /opt/flyprac wheels/*.whl \
    && rm -rf /opt/flyprac/numpy/*/tests /opt/flyprac/numpy/tests /opt/flyprac/numpy/f2py \
    && install -m 755 deploy/docker/stack_entry.py /opt/flyprac/bin/stack-entry \
    && install -m 755 deploy/docker/healthcheck.py /opt/flyprac/bin/healthcheck
# The C kernels are optional to pip, so a failed compile would otherwise give a slow image in silence.
RUN cd /opt/flyprac && python3 -c "import flyprac_net.gf._kernels"

FROM ${BASE_IMAGE}
COPY --from=build /opt/flyprac /opt/flyprac
ENV PYTHONPATH=/opt/flyprac PATH=/opt/flyprac/bin:/usr/local/bin:/usr/bin:/bin LANG=C.UTF-8
USER 65532:65532
ENTRYPOINT ["flyprac"]
CMD ["--help"]
