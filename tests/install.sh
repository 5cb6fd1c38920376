# shellcheck shell=bash
# Installation steps that tests/run and benches/run share. Each does nothing if its work is done.

# Debian packages. Without root this goes through sudo.
install_packages() {
  local package missing=() as_root=()
  if ! command -v apt-get >/dev/null; then
    echo "No apt-get here. Make sure that you have your system's versions of: $*" >&2
    return
  fi
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
      echo "Neither root nor sudo here. Make sure that you have: ${missing[*]}" >&2
      return
    fi
    as_root=(sudo)
  fi
  echo "Installing ${missing[*]}" >&2
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# Python packages, into the virtual environment target/tools, which goes on PATH.
install_python_tools() {
  [[ -x target/tools/bin/pip ]] || python3 -m venv target/tools
  PATH=$PWD/target/tools/bin:$PATH
  (($# == 0)) || pip install --quiet --disable-pip-version-check "$@" >&2
}
