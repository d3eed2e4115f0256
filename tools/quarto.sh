#!/bin/sh
# Usage: tools/quarto.sh FOLDER
# See to it that `quarto` can be called with the virtual environment FOLDER on PATH. If there is
# none, take conda-forge's. Left to itself, nbdev would download one and install it with sudo.
set -eu
command -v quarto >/dev/null && quarto --version >/dev/null 2>&1 && exit 0

wrapper=$1/bin/quarto
prefix=$(pwd -P)/.venv-quarto
if [ ! -x "$prefix/bin/quarto" ]; then
    conda=$(command -v micromamba || command -v mamba || command -v conda) || {
        echo "The site and the README are built by Quarto, which was not found. Install it from" >&2
        echo "https://quarto.org/docs/get-started/, or install micromamba, and try again." >&2
        exit 1
    }
    echo "Installing Quarto from conda-forge into .venv-quarto; that is about 500 MB."
    "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
        quarto=1.9
fi

# That build finds its own parts only through the variables that activating it would set.
cat >"$wrapper" <<END
#!/bin/sh
export CONDA_PREFIX="$prefix"
for script in "\$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do . "\$script"; done
exec "\$CONDA_PREFIX/bin/quarto" "\$@"
END
chmod +x "$wrapper"
