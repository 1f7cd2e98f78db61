# Versions and helpers shared by build-stack and with-stack. Source it; do not run it.
# shellcheck shell=bash disable=SC2034,SC2154

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
ARCH_FLAGS=${THERMOFLOW_ARCH_FLAGS--march=native}
INDEX_BITS=${THERMOFLOW_INDEX_BITS:-32}
STACK_PACKAGES=(
    build-essential python3-dev python3-venv gfortran bison flex pkg-config cmake ninja-build
    zlib1g-dev libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-dev
    libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev
    libgl1 libglu1-mesa libxrender1 libxcursor1 libxft2 libxinerama1
)

TEST_PACKAGES=(chromium git slurmctld slurmd slurm-client munge iproute2)
BENCH_PACKAGES=(openfoam python3-dolfin python3-h5py-mpi)

say() { printf '%s\n' "$*" >&2; }

fail() {
    say "error: $*"
    exit 1
}

# Install those of the named Debian packages that are missing. Nothing else ever uses sudo.
# One line says so; apt's own output goes to a log, whose end is shown if it fails.
apt_install() {
    local package log missing=() elevate=()
    command -v dpkg-query >/dev/null ||
        fail "this system has no apt. Install the equivalents of: $*; see docs/installation.md"
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null ||
            fail "ask an administrator to run: apt-get install ${missing[*]}"
        elevate=(sudo)
    fi
    log=$(mktemp --tmpdir thermoflow-apt-XXXXXX.log) || fail "cannot write a log; set TMPDIR"
    say "Installing ${#missing[@]} Debian package(s) with apt; its log is $log"
    {
        # One source that is out of reach fails the update, although the others may have it all.
        "${elevate[@]}" apt-get -q update || true
        "${elevate[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get -q install --yes --no-install-recommends "${missing[@]}"
    } >"$log" 2>&1 </dev/null && return 0
    tail -n 25 "$log" >&2
    fail "apt could not install: ${missing[*]}. Its whole output is in $log."
}

pip_install() { "$stack/venv/bin/python" -m pip install --constraint "$here/pins.txt" "$@"; }

# step STAMP TITLE COMMAND...: run a command once, with its output in a log and a clock on screen.
# The command stays in the foreground, so that Ctrl-C reaches the compilers.
step() {
    local stamp=$stack/done/$1 log=$stack/logs/$1.log title=$2 start=$SECONDS clock status
    shift 2
    [[ -e $stamp ]] && return 0
    say "$title"
    show_clock "$start" 9>&- &
    clock=$!
    set +e
    (set -e; "$@") >"$log" 2>&1 </dev/null
    status=$?
    set -e
    kill "$clock" 2>/dev/null || true
    [[ -t 2 ]] && printf '\r\033[K' >&2
    if ((status != 0)); then
        tail -n 25 "$log" >&2
        fail "that step failed; its whole output is in $log. The same command continues from here."
    fi
    touch "$stamp"
    say "      done in $((SECONDS - start)) s"
}

show_clock() {
    local elapsed
    while sleep 1 && kill -0 $$ 2>/dev/null; do
        elapsed=$((SECONDS - $1))
        if [[ -t 2 ]]; then
            printf '\r      %d:%02d' $((elapsed / 60)) $((elapsed % 60)) >&2
        elif ((elapsed % 60 == 0)); then
            say "      $((elapsed / 60)) min"
        fi
    done
}

# A folder name that changes whenever the binaries would: versions, system, processor and indices.
stack_key() {
    local processor=""
    [[ $ARCH_FLAGS == *native* ]] && processor=$(grep -m1 -E '^(flags|Features)' /proc/cpuinfo)
    printf 'firedrake-%s-%s' "$FIREDRAKE_VERSION" "$(
        printf '%s\n' "$PETSC_VERSION" "$ARCH_FLAGS" "$processor" "$(uname -m)" "${THERMOFLOW_PYTHON:-}" \
            "$(grep -E '^(ID|VERSION_ID)=' /etc/os-release)" | sha256sum | cut -c1-10
    )"
    [[ $INDEX_BITS == 32 ]] || printf -- '-int%s' "$INDEX_BITS"
}
