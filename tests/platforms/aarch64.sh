#!/usr/bin/env bash
# Runs check.py on an emulated ARM processor: aarch64.sh PYTHON FOLDER
# It needs Debian with qemu-user-static. An arm64 Python and hula's dependencies are unpacked into FOLDER, so nothing is
# installed on the system.
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "$1")")
folder=$(realpath --canonicalize-missing "$2")
cd "$(dirname "$0")/../.."
qemu=$(command -v qemu-aarch64-static || command -v qemu-aarch64) || { echo "Install qemu-user-static." >&2; exit 2; }

if [ ! -e "$folder/ready" ]; then
  mkdir -p "$folder"/{state/lists/partial,cache/archives/partial,root}
  touch "$folder/state/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "Dir::State=$folder/state"
    -o "Dir::State::status=$folder/state/status" -o "Dir::Cache=$folder/cache" -o Debug::NoLocking=1)
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
  for package in "$folder"/cache/archives/*.deb; do dpkg-deb --extract "$package" "$folder/root"; done
  version=$(readlink "$folder/root/usr/bin/python3")
  "$python" -m pip install --quiet --target "$folder/packages" --only-binary :all: --python-version "${version#python}" \
    --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 .
  touch "$folder/ready"
fi

PYTHONPATH="$PWD:$folder/packages" HULA_CACHE_DIR="$folder/kernels" \
  "$qemu" -cpu neoverse-n1 -L "$folder/root" "$folder/root/usr/bin/python3" -m tests.platforms.check
