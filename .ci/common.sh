# What the scripts in this folder share. They work in the folder $scratch.
# Compiling every installed module takes longer than compiling those that are imported.
export PIP_COMPILE=0 PIP_DISABLE_PIP_VERSION_CHECK=1
ZIG=ziglang==0.16.0

# Stop unless these programs are on the PATH. The first argument says where they come from.
need() {
  for tool in "${@:2}"; do
    command -v "$tool" >/dev/null || { echo "There is no $tool. Install $1." >&2; exit 2; }
  done
}

# Run a command, and show its output only if it fails.
quietly() {
  "$@" >"$scratch/last.log" 2>&1 || { cat "$scratch/last.log"; return 1; }
}

# Print each package's lower bound in pyproject.toml, as the release series that it names, on Linux
# or on the platform $1.
lowest_versions() {
  sed "s/; sys_platform == '${1:-linux}'//" pyproject.toml |
    grep -oE '"[A-Za-z-]+(\[[a-z,]+\])?>=[0-9.]+"' | tr -d '"' |
    sed -E 's/\[.*\]//; s/>=([0-9]+)$/>=\1.0/; s/>=(.*)/==\1.*/' | sort -rV | sort -ut= -k1,1
}

# Write a shell script that has the standard input as its body.
script() {
  { echo '#!/bin/sh'; cat; } >"$1"
  chmod +x "$1"
}

# Write Meson's cross file for a system and a processor. The standard input has the binaries.
cross_file() {
  cat >"$scratch/cross.ini" <<END
[binaries]
$(cat)
[properties]
needs_exe_wrapper = true
[host_machine]
system = '$1'
cpu_family = '$2'
cpu = '$2'
endian = 'little'
END
}

# Build a wheel with that file, given its platform tag and any arguments for `build`.
cross_build() {
  quietly env _PYTHON_HOST_PLATFORM="$1" python -m build -wnx \
    -Csetup-args=--cross-file="$scratch/cross.ini" "${@:2}"
}

# Build for this machine too, and record its models for another platform to check.
record_here() {
  pip install -q --no-build-isolation . pandas
  python tests/releases/exchange.py write "$scratch/here"
}
