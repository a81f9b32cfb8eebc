# Sourced by the other scripts: makes sure that .venv holds bigpen, and sets $root and $venv.
# Usage: ensure_environment EXTRA, where EXTRA is "all" or "test".

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv=$root/.venv

find_python() {
    local name
    for name in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "bigpen needs Python 3.11 or later; set PYTHON to one." >&2
    return 1
}

ensure_environment() {
    local extra=$1 wanted stamp python
    wanted=$({ echo "$root"; cat "$root/pyproject.toml" "$root/scripts/constraints.txt"; } | cksum)
    # The test extra includes the others.
    for stamp in "$venv/installed-$extra" "$venv/installed-test"; do
        if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then return; fi
    done
    python=$(find_python)
    echo "Installing bigpen into $venv ..." >&2
    (
        cd "$root"
        if command -v uv >/dev/null; then
            [ -x "$venv/bin/python" ] || uv venv --quiet --python "$(command -v "$python")" "$venv"
            uv pip install --quiet --python "$venv/bin/python" -c scripts/constraints.txt -e ".[$extra]"
        else
            [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
            "$venv/bin/python" -m pip install --quiet --quiet -c scripts/constraints.txt -e ".[$extra]"
        fi
    ) >&2
    echo "$wanted" >"$venv/installed-$extra"
}
