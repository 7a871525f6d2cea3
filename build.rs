fn main() {
    // The migrations are embedded by a macro that cannot tell cargo about new files.
    println!("cargo:rerun-if-changed=sql");
}
