//! Builds the shim, which `qos` carries inside itself: cargo installs no shared library.

use std::{env, path::PathBuf, process::Command};

fn main() {
    let variable = |name| env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"));
    let (target, folder) = (variable("TARGET"), PathBuf::from(variable("OUT_DIR")));
    for source in ["../libqos/preload", "../libqos/shape", "../intserv"] {
        println!("cargo::rerun-if-changed={source}");
    }
    let status = Command::new(variable("CARGO"))
        .args([
            "build",
            "--package",
            "qos-preload",
            "--profile",
            "shim",
            "--target",
            &target,
            "--target-dir",
        ])
        .arg(&folder)
        // Under clippy this would lint the shim and not build it.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status();
    assert!(
        status.is_ok_and(|status| status.success()),
        "cannot build the shim"
    );
    println!(
        "cargo::rustc-env=QOS_SHIM={}",
        folder.join(target).join("shim/libqos_preload.so").display()
    );
}
