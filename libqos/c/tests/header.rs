//! `QOS_BLESS=1 cargo test -p qos-c` writes the header again.

#[test]
fn the_header_matches_the_code() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new()
        .with_config(config)
        .with_src(folder.join("src/lib.rs"));
    let mut text = Vec::new();
    bindings.generate().unwrap().write(&mut text);
    if std::env::var_os("QOS_BLESS").is_some() {
        std::fs::write(folder.join("qos.h"), &text).unwrap();
    }
    assert_eq!(
        std::fs::read_to_string(folder.join("qos.h")).unwrap(),
        String::from_utf8(text).unwrap()
    );
}
