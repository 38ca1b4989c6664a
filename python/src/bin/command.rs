//! The `ljcoord` command of the Python package, which is also the program of its workers.

fn main() -> std::process::ExitCode {
    ljcoord::main()
}
