#!/bin/sh
# Usage: tools/environment.sh FOLDER LOCK [PIN...]
# Bring a virtual environment in line with a lock file, and install this checkout into it.
# Each PIN is installed without its dependencies. Nothing is ever deleted.
set -eu
folder=$1 lock=$2
shift 2

# Contents decide, not dates, which every checkout changes.
wanted=$(cat "$lock" settings.ini setup.py tools/one_thread.pth; pwd -P; echo "$@")
if [ -x "$folder/bin/python" ] && [ "$wanted" = "$(cat "$folder/installed" 2>/dev/null)" ]; then
    exit 0
fi

mkdir -p "$folder"
rm -f "$folder/installed"
if ! "$folder/bin/python" -m pip --version >/dev/null 2>&1; then
    found=
    for python in ${PYTHON:-python3.11 python3}; do
        if "$python" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' 2>/dev/null; then
            found=$python
            break
        fi
    done
    if [ -z "$found" ]; then
        echo "$lock needs Python 3.11. Install it, or name it: make PYTHON=/path/to/python" >&2
        exit 1
    fi
    "$found" -m venv "$folder"
fi

echo "Installing $lock into $folder; the first time takes a few minutes."
pip() { "$folder/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }
again=
if [ -e "$folder/unfinished" ]; then
    # An interrupted pip can leave half a package that looks whole. Let it finish replacing old
    # versions, if it can, and then write over everything.
    pip --requirement "$lock" || true
    again=--ignore-installed
fi
touch "$folder/unfinished"
pip $again --requirement "$lock"
pip $again --no-deps --editable . "$@"
cp tools/one_thread.pth "$("$folder/bin/python" -c 'import site; print(site.getsitepackages()[0])')"
printf '%s\n' "$wanted" >"$folder/installed"
rm "$folder/unfinished"
