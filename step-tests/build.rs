//! Builds the library on the crate in `shim/`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=gentab_shim");
    if cfg!(feature = "tiny") {
        println!("cargo::rustc-cfg=gentab_tiny");
    }
}
