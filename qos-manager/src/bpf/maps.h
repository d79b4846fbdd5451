// How the programs declare a map.
//
// This is the form that needs no BTF. So an object holds nothing but its code and these numbers,
// and does not change with the kernel's or libbpf's headers.
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

struct map {
    __u32 type;
    __u32 key_size;
    __u32 value_size;
    __u32 max_entries;
    __u32 flags;
};

#define ARRAY(kind, value, entries, map_flags) {kind, sizeof(__u32), sizeof(value), entries, map_flags}

// It keeps the programs from the helpers that the kernel reserves for GPL code.
const char licence_name[] SEC("license") = "MIT OR Apache-2.0";
