# shellcheck shell=bash
# Installation steps that tests/run, benches/run and packaging/build-deb share. Each does nothing if its work is done.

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
  (($# == 0)) || pip install --quiet --no-compile --disable-pip-version-check "$@" >&2
}

# OpenSSH's server, as target/tools/bin/sshd. Its package is only unpacked, because installing it would start a server
# for the whole machine.
install_sshd() {
  local top=$PWD/target/tools/openssh part command
  [[ ! -x target/tools/bin/sshd ]] || return 0
  mkdir -p "$top" target/tools/bin
  if [[ -x /usr/sbin/sshd ]]; then
    ln -sf /usr/sbin/sshd target/tools/bin/sshd
  elif (cd "$top" && apt-get download -qq openssh-server 2>/dev/null && dpkg-deb -x openssh-server_*.deb .); then
    command=("$top/usr/sbin/sshd")
    # Since OpenSSH 9.8 the server is several programs.
    for part in session auth; do
      [[ ! -e $top/usr/lib/openssh/sshd-$part ]] || command+=(-o "Sshd${part}Path=\"$top/usr/lib/openssh/sshd-$part\"")
    done
    printf '#!/bin/sh\nexec %s "$@"\n' "${command[*]@Q}" >target/tools/bin/sshd
    chmod +x target/tools/bin/sshd
  else
    echo "Could not get the package openssh-server. The tests that need sshd will not run." >&2
  fi
}

# PostgreSQL's programs, in /usr/lib/postgresql/*/bin. The server's package would make and start a cluster for the whole
# machine, so that is turned off while it is installed.
install_postgresql() {
  local setting=/etc/postgresql-common/createcluster.d/sis-tests.conf as_root=() status=0
  ! compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || return 0
  ((EUID == 0)) || as_root=(sudo)
  if ! command -v apt-get >/dev/null || ! command -v "${as_root[0]:-true}" >/dev/null; then
    echo "Cannot install postgresql here. The tests that need it will not run." >&2
    return
  fi
  "${as_root[@]}" mkdir -p "${setting%/*}"
  echo 'create_main_cluster = false' | "${as_root[@]}" tee "$setting" >/dev/null
  install_packages postgresql || status=$?
  "${as_root[@]}" rm "$setting"
  return "$status"
}

# MinIO and Garage from conda-forge, into target/tools/bin.
install_object_stores() {
  [[ ! -x target/tools/bin/minio || ! -x target/tools/bin/garage ]] || return 0
  if ! command -v micromamba >/dev/null; then
    echo "No micromamba here. The tests that need minio and garage run only if those are on your PATH." >&2
  elif micromamba create --quiet -y -p "$PWD/target/tools/conda" --override-channels -c conda-forge \
    minio-server garage >&2; then
    mkdir -p target/tools/bin
    ln -sf ../conda/bin/minio ../conda/bin/garage target/tools/bin/
  else
    echo "Could not get minio-server and garage from conda-forge. The tests that need them will not run." >&2
  fi
}

# cargo-deb, into target/tools/bin. It leaves compression to the system's xz, and so needs no optimising.
install_cargo_deb() {
  [[ ! -x target/tools/bin/cargo-deb ]] || return 0
  CARGO_INCREMENTAL=0 cargo install --quiet --locked --debug --root target/tools --config profile.dev.debug=false \
    --no-default-features cargo-deb@3.8.0
}
