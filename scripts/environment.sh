# Sourced by the other scripts. `prepare FOLDER TARGET` makes a virtual environment in FOLDER and
# installs TARGET there, unless that was done for this pyproject.toml. $PYTHON picks the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    for candidate in ${PYTHON:-python3 python3.11 python3.12 python3.13 python3.14 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "jaxcop needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
    return 1
}

prepare() {
    venv="$root/$1"
    local python stamp
    python=$(find_python)
    stamp="$root $("$python" --version) $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$venv/stamp" 2>/dev/null)" != "$stamp" ]; then
        echo "Installing into $1 ..." >&2
        "$python" -m venv --clear "$venv"
        if ! "$venv/bin/python" -m pip install --editable "$root$2" >"$venv/install.log" 2>&1; then
            cat "$venv/install.log" >&2
            return 1
        fi
        echo "$stamp" >"$venv/stamp"
    fi
}
