#!/bin/bash
# Makes stand-ins for the official images from Debian's packages, for a machine that reaches no image registry.
# edged-standin:python replaces Python's, and edged-standin:servers those of Redis, HAProxy and Prometheus.
# edged-standin:build is Python's with a C compiler and the packages that pip needs.
#
#     standins.sh PYTHON    # from the top of the repository, with a Python that has pip
set -euo pipefail
python=$1

recipe=$(cat "$0" pyproject.toml | sha256sum | cut -c 1-16)
[ "$(docker image ls --quiet --filter "label=edged.recipe=$recipe" edged-standin | wc -l)" != 3 ] || exit 0
if [ "$(id -u)" != 0 ] || ! command -v mmdebstrap > /dev/null; then
    echo "stand-in images need root and Debian's mmdebstrap" >&2
    exit 2
fi
work=$(mktemp -d)
trap 'wait; rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
umask 022

download_wheels() {
    "$python" > "$work/requirements.txt" <<'END'
import tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)
print(*project["project"]["dependencies"], *project["build-system"]["requires"], sep="\n")
END
    # pip judges a dependency's conditions by this Python. On Debian's 3.11.2, redis also needs async-timeout.
    "$python" -m pip download --quiet --disable-pip-version-check --python-version 3.11 --only-binary :all: \
        --dest "$work/wheels" --requirement "$work/requirements.txt" async-timeout
}

# import_image NAME 'PATHS TO LEAVE OUT' [INSTRUCTION]...
# Without a native overlay, Docker walks every file at each step of a build, so the fewer the better.
import_image() {
    local name=$1 unwanted changes=("${@:3}" "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin" "LABEL edged.recipe=$recipe")
    read -ra unwanted <<< "dev/* var/* usr/lib/*/gconv usr/lib/*/perl* usr/share/doc usr/share/locale usr/share/man $2"
    tar --directory "$work/root" --create "${unwanted[@]/#/--exclude=./}" . |
        docker import "${changes[@]/#/--change=}" - "edged-standin:$name"
}

download_wheels &
downloading=$!
# The packages are unpacked and not configured, which none of these programs needs.
mmdebstrap --quiet --variant=extract \
    --include=bash,coreutils,dash,gcc,grep,haproxy,libc6-dev,libpython3-dev,prometheus,python3-venv,redis-server \
    bookworm "$work/root"
compiler='usr/include usr/lib/gcc usr/bin/*gcc* usr/lib/*/*.a usr/lib/python3*/config-*'
servers='usr/bin/prom* usr/share/javascript usr/share/nodejs usr/share/perl* usr/share/prometheus'
install -d -m 1777 "$work/root/tmp"
install -d -o 65534 -g 65534 "$work/root/"{data,prometheus}
import_image servers "usr/lib/python3* $compiler" 'USER 65534:65534' 'WORKDIR /data'
import_image python "$servers $compiler"

# pip finds its packages inside the image, so edged's Dockerfile builds on it unchanged.
wait "$downloading"
mv "$work/wheels" "$work/root/"
import_image build "$servers" 'ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels'
