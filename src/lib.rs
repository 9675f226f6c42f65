//! A drop-in replacement for memcached on Linux.
