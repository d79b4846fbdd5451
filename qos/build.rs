//! Makes what `qos` carries inside itself: its version, and the shim.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

/// How many digits of the commit's hash the version shows.
const COMMIT_DIGITS: usize = 9;

fn main() {
    build_shim();
    let release = env!("CARGO_PKG_VERSION");
    match commit() {
        Some(commit) => println!("cargo::rustc-env=QOS_VERSION={release} ({commit})"),
        None => println!("cargo::rustc-env=QOS_VERSION={release}"),
    }
}

/// The commit that is checked out. No library depends on this package, so a new one rebuilds none.
fn commit() -> Option<String> {
    // An unpacked archive may lie inside somebody else's repository.
    if !Path::new("../.git").exists() {
        return None;
    }
    // A commit moves the branch. If that is packed it has no file yet, but the log still grows.
    let branch = git(&["rev-parse", "--symbolic-full-name", "HEAD"])?;
    for name in ["HEAD", "logs/HEAD", &branch] {
        let file = git(&["rev-parse", "--git-path", name])?;
        // Cargo would take a missing file as changed, in every build.
        if Path::new(&file).exists() {
            println!("cargo::rerun-if-changed={file}");
        }
    }
    let hash = git(&["rev-parse", "HEAD"])?;
    hash.get(..COMMIT_DIGITS).map(str::to_owned)
}

/// What git prints, if it is installed and succeeds.
fn git(args: &[&str]) -> Option<String> {
    let output = Command::new("git").args(args).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| text.trim_end().to_owned())
}

/// Cargo installs no shared library, so the shim goes into the program. The inner cargo keeps its
/// target folder from run to run, and compiles only if the shim's sources have changed.
fn build_shim() {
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
