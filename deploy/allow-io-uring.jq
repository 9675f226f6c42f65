# Adds io_uring's three system calls to a seccomp profile and keeps the rest of it:
#   jq -f deploy/allow-io-uring.jq default.json >ringcached-seccomp.json
.syscalls += [{
  names: ["io_uring_setup", "io_uring_enter", "io_uring_register"],
  action: "SCMP_ACT_ALLOW"
}]
