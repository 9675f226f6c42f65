# shellcheck shell=bash
# Functions that install what a script needs, and do nothing when it is already there.

# need_debian PACKAGE...
need_debian() {
    local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing Debian packages: ${missing[*]}" >&2
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    "${apt[@]}" update </dev/null
    "${apt[@]}" install --no-install-recommends "${missing[@]}" </dev/null >/dev/null
}

# need_venv DIRECTORY REQUIREMENTS_FILE
need_venv() {
    local venv=$1 requirements=$2
    cmp -s "$requirements" "$venv/requirements.txt" && return
    echo "Installing $requirements into $venv" >&2
    python3 -c 'import ensurepip' 2>/dev/null || need_debian python3-venv
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements"
    cp "$requirements" "$venv/requirements.txt"
}

# Prints the oldest version of Rust that builds the server.
oldest_rust() {
    sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml
}

# use_rust VERSION TARGET: makes `cargo` run that version, with the standard library for TARGET. The
# toolchain comes from rustup if rustup already has the version, or else is installed from
# conda-forge into target/. Fails if neither source has both the compiler and the library.
use_rust() {
    local version=$1 target=$2 prefix=$PWD/target/rust-$1
    if rustup toolchain list 2>/dev/null | grep -q "^$version-" &&
        rustup target add --toolchain "$version" "$target"; then
        export RUSTUP_TOOLCHAIN=$version
    elif [[ -d $prefix/lib/rustlib/$target ]] || { command -v micromamba >/dev/null &&
        micromamba create -qy -p "$prefix" -c conda-forge "rust=$version" "rust-std-$target=$version"; }; then
        export PATH=$prefix/bin:$PATH
    else
        return 1
    fi
    rustc --version
}
