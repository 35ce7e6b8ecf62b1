//! Builds gentab over `shim`, with sizes so small that a few calls reach every path.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=gentab_shim");
    println!("cargo::rustc-cfg=gentab_tiny");
}
