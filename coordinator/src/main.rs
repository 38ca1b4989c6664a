fn main() -> std::process::ExitCode {
    ljcoord::main()
}
