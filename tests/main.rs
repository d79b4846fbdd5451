//! End-to-end tests: the real programs on real sockets, in network namespaces.

mod harness;

mod lab;
