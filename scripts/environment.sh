# Sourced by the entry scripts. Sets $root, the top of the repository, and defines use_environment.

root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "Python 3.11 or later, with its venv module, is needed. Install it, or name it in PYTHON." >&2
    return 1
}

# use_environment EXTRA: activate .venv, first installing the package with that extra if it is missing.
use_environment() {
    local extra="$1" venv="$root/.venv" constraints="$root/scripts/constraints.txt" python wanted
    # The stamp is written last, so an interrupted or outdated install is done again.
    local stamp="$venv/installed-$extra"
    wanted="$(cat "$root/setup.cfg" "$constraints" | cksum) $root"
    if [[ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]]; then
        echo "Installing into $venv; the first time, this takes a few minutes." >&2
        python="$(find_python)"
        "$python" -m venv "$venv"
        # Torch goes first and alone, so that no other package's requirement picks its build.
        "$venv/bin/python" -m pip install --quiet -c "$constraints" "$(grep '^torch==' "$constraints")" >&2
        "$venv/bin/python" -m pip install --quiet -c "$constraints" -e "$root[$extra]" >&2
        echo "$wanted" >"$stamp"
    fi
    export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
}
