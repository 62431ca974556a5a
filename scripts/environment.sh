# Sourced by the other scripts: `prepare EXTRAS [REQUIREMENT ...]` builds and enters a virtual
# environment. PYTHON picks the interpreter, and VENV the folder.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

prepare() {
    local python=${PYTHON:-python3} venv=${VENV:-.venv} extras=$1
    shift
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "jaxlte needs Python 3.11 or newer; set PYTHON to one." >&2
        exit 1
    fi
    [ -f "$venv/bin/activate" ] || "$python" -m venv "$venv"
    source "$venv/bin/activate"
    echo "Installing into $venv"
    # Compiling every module takes most of an installation, so Python keeps just those it imports.
    unset PYTHONDONTWRITEBYTECODE
    python -m pip install --quiet --no-compile --editable ".${extras:+[$extras]}" "$@"
}
